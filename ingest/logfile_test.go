package ingest_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture"
)

const asciiLogFile = "ascii_runtime_measurements"

func appendRecordTexts(texts []string, log []byte) ([]string, error) {
	var b decode.Batch
	err := b.Unmarshal(log)
	for _, r := range b.Records {
		texts = append(texts, fmt.Sprintf("%d %x %s %x", r.PCR, r.Digest, r.Template, r.Data))
	}
	return texts, err
}

func readLogTexts(t *testing.T, file []byte) (texts []string, err error) {
	t.Helper()
	err = ingest.ReadLog(iotest.HalfReader(bytes.NewReader(file)), func(chunk []byte) error {
		var err error
		if texts, err = appendRecordTexts(texts, chunk); err != nil {
			t.Errorf("a chunk does not decode: %v", err)
		}
		return nil
	})
	return texts, err
}

func wantLog(t *testing.T, file, binaryLog []byte) {
	t.Helper()
	want, _ := appendRecordTexts(nil, binaryLog)
	if got, err := readLogTexts(t, file); err != nil || !slices.Equal(got, want) {
		t.Errorf("%d records, want %d equal ones; error %v", len(got), len(want), err)
	}
}

func savedAsUTF16(order binary.AppendByteOrder, text string) (file []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		file = order.AppendUint16(file, unit)
	}
	return file
}

func savedAsGzip(t *testing.T, content []byte) []byte {
	t.Helper()
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	if _, err := w.Write(content); errors.Join(err, w.Close()) != nil {
		t.Fatal("gzip failed")
	}
	return file.Bytes()
}

func TestReadLogAsPeopleSaveIt(t *testing.T) {
	capture := fixture.Named("per-rule-templates-6.12")
	text := string(capture.Read(t, asciiLogFile))
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	for name, file := range map[string][]byte{
		"binary":            capture.Log(t),
		"gzip of binary":    savedAsGzip(t, capture.Log(t)),
		"BOM":               []byte("\ufeff" + windows),
		"PowerShell":        savedAsUTF16(binary.LittleEndian, "\ufeffPS C:\\> ssh host cat log\r\n"+windows+"\r\nPS C:\\> "),
		"gzip of UTF-16BE":  savedAsGzip(t, savedAsUTF16(binary.BigEndian, "\ufeff"+text)),
		"UTF-16LE, no BOM":  savedAsUTF16(binary.LittleEndian, text),
		"UTF-16BE, no BOM":  savedAsUTF16(binary.BigEndian, text),
		"prompts":           []byte("\nme@3f4a5b6c7d8e:~$ sudo cat " + asciiLogFile + "\n[sudo] password for me: \n" + text + "me@3f4a5b6c7d8e:~$ exit\nlogout\n"),
		"coloured prompt":   []byte("\x1b[32mroot\x1b[0m# cat log\n" + text + "\x1b[32mroot\x1b[0m# "),
		"many blank lines":  []byte(text + strings.Repeat("\n", 600<<10)),
		"no final new line": []byte(strings.TrimSpace(text)),
	} {
		t.Run(name, func(t *testing.T) { wantLog(t, file, capture.Log(t)) })
	}
	wantLog(t, nil, nil)
	wantLog(t, []byte("\r\n\n"), nil)
}

func TestReadLogAcrossChunks(t *testing.T) {
	capture := fixture.Named("tcb-mixed-6.12")
	for _, form := range []string{"binary_runtime_measurements", asciiLogFile} {
		wantLog(t, bytes.Repeat(capture.Read(t, form), 4), bytes.Repeat(capture.Log(t), 4))
	}
}

func TestReadLogWithLargestRecord(t *testing.T) {
	small := fixture.Named("uefi-6.12").Log(t)
	large := append(slices.Clone(small[:24]), "\x04\x00\x00\x00next\x00\x00\x10\x00"...)
	log := slices.Concat(small, large, make([]byte, decode.MaxRecordSize), small)
	wantLog(t, log, log)
}

func TestReadLogCutShort(t *testing.T) {
	capture := fixture.Named("tcb-mixed-6.12")
	count := int(capture.Number(t, "runtime_measurements_count"))
	for _, form := range []string{"binary_runtime_measurements", asciiLogFile} {
		log := capture.Read(t, form)
		for _, extra := range []int{1, 30, 60, 95} {
			texts, err := readLogTexts(t, slices.Concat(log, log, log[:extra]))
			var e *decode.Error
			if !errors.As(err, &e) || len(texts) != 2*count || e.Record != 2*count+1 || e.Offset != 2*len(log) ||
				!strings.Contains(e.Reason, "truncated") || form == asciiLogFile && e.Line != 2*bytes.Count(log, []byte("\n"))+1 {
				t.Errorf("%s and %d bytes: %d records, error %v", form, extra, len(texts), err)
			}
		}
		packed := savedAsGzip(t, log)
		texts, err := readLogTexts(t, packed[:len(packed)/2])
		var e *decode.Error
		if !errors.As(err, &e) || len(texts) < count/4 || e.Record != len(texts)+1 || e.Reason != "the gzip data is truncated" {
			t.Errorf("%s in half a gzip file: %d records, error %v", form, len(texts), err)
		}
	}
}

func TestReadLogRefusals(t *testing.T) {
	text := string(fixture.Named("uefi-6.12").Read(t, asciiLogFile))
	for _, c := range []struct{ file, want string }{
		{"cat: " + asciiLogFile + ": Permission denied\n", `record 1 (line 1, offset 0): not an IMA record`},
		{"$ cat log\n" + text[5:], "record 1 (line 2, offset 10): not an IMA record"},
		{text + "$ cat log\n" + text, "record 11 (line 11,"},
		{text + "some words\n", "record 11 (line 11,"},
		{strings.ReplaceAll(text, "\n", "\r"), "CR alone"},
		{string(savedAsUTF16(binary.LittleEndian, string(fixture.Named("tcb-mixed-6.12").Read(t, asciiLogFile)))), "saved as UTF-16"},
		{string(savedAsGzip(t, bytes.Repeat([]byte("\n"), 9<<20))), "limit of 8 MiB"},
		{text + strings.Repeat("0", 9<<20), "record 11 (line 11,"},
		{text[:len(text)-1] + strings.Repeat("0", 9<<20), "larger than the limit"},
	} {
		if _, err := readLogTexts(t, []byte(c.file)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: error %v, want %s", c.file, err, c.want)
		}
	}
}

func TestReadLogStopsWithItsCaller(t *testing.T) {
	log := fixture.Named("uefi-6.12").Log(t)
	if err := ingest.ReadLog(bytes.NewReader(log), func([]byte) error { return io.ErrClosedPipe }); !errors.Is(err, io.ErrClosedPipe) {
		t.Error(err)
	}
}

func BenchmarkReadLog(b *testing.B) {
	log := bytes.Repeat(fixture.Named("lifecycle-6.12").Log(b), 200)
	b.SetBytes(int64(len(log)))
	b.ReportAllocs()
	for b.Loop() {
		if err := ingest.ReadLog(bytes.NewReader(log), func([]byte) error { return nil }); err != nil {
			b.Fatal(err)
		}
	}
}
