package savedlog

import (
	"archive/zip"
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
)

const asciiLog = "ascii_runtime_measurements"

// read returns each record as text, and how many do not match their digests.
func read(file string) (records []string, mismatches int, err error) {
	var batch decode.Batch
	_, err = Read(strings.NewReader(file), func(chunk []byte) error {
		if err := batch.Unmarshal(chunk); err != nil {
			return fmt.Errorf("a chunk does not decode: %w", err)
		}
		for _, r := range batch.Records {
			if r.Violation { // Nothing proves its fields.
				r.Data = nil
			} else if !r.MatchesDigest() {
				mismatches++
			}
			records = append(records, fmt.Sprintf("%d %x %s %x", r.PCR, r.Digest, r.Template, r.Data))
		}
		return nil
	})
	return records, mismatches, err
}

func wantSame(t *testing.T, name, file string, binaryLog []byte) {
	t.Helper()
	want, _, _ := read(string(binaryLog))
	if got, _, err := read(file); err != nil || len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("%s: %d records, want %d equal ones; error %v", name, len(got), len(want), err)
	}
}

func inZip(text string) string {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for name, content := range map[string]string{"logs/ima": text, "__MACOSX/._ima": "\x00\x05\x16\x07"} {
		file, _ := w.Create(name)
		_, _ = file.Write([]byte(content))
	}
	_ = w.Close()
	return out.String()
}

func TestDamageIsUndone(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"tcb-mixed-6.12", "template-ima-6.12", "template-custom-6.12", "template-evm-sig-6.12"} {
		capture := fixture.Named(name)
		for kind, damage := range textDamages(t) {
			wantSame(t, name+", "+kind, damage(string(capture.Read(t, asciiLog))), capture.Log(t))
		}
	}
}

func TestPackingIsUndone(t *testing.T) {
	capture := fixture.Named("lifecycle-6.12")
	for kind, pack := range packings(t) {
		wantSame(t, kind, pack(string(capture.Read(t, asciiLog))), capture.Log(t))
		wantSame(t, kind+" of the binary log", pack(string(capture.Log(t))), capture.Log(t))
	}
}

// Whatever the width, an honest log is read whole or refused. It never gives a record that is wrong.
func TestNoWidthLooksLikeTampering(t *testing.T) {
	capture := fixture.Named("per-rule-templates-6.12")
	text := string(capture.Read(t, asciiLog))
	for width := 40; width <= 300; width += 1 + width/100 {
		wantSame(t, fmt.Sprint(width, " columns"), then(wrapped(width, ""), trimmed)(text), capture.Log(t))
		if _, mismatches, err := read(chopped(width, "")(text)); err == nil || mismatches > 0 {
			t.Errorf("cut off at %d columns: %d mismatches, error %v", width, mismatches, err)
		}
	}
}

func TestAnEditIsNeverMended(t *testing.T) {
	t.Parallel()
	text := string(fixture.Named("uefi-6.12").Read(t, asciiLog))
	random := rand.New(rand.NewPCG(1, 2))
	damages := textDamages(t)
	damages["none"] = then()
	for range 12 {
		lines := strings.SplitAfter(text, "\n")
		n := random.IntN(len(lines) - 1)
		fields := strings.Split(strings.TrimSpace(lines[n]), " ")
		field := []int{1, 3, 4, len(fields) - 1}[random.IntN(4)]
		value := []byte(fields[field])
		at := len(value) - 3 - random.IntN(8)
		value[at] = "12"[bytes.Count(value[at:at+1], []byte("1"))]
		lines[n] = strings.Replace(lines[n], fields[field], string(value), 1)
		for kind, damage := range damages {
			if _, mismatches, err := read(damage(strings.Join(lines, ""))); mismatches != 1 || err != nil {
				t.Errorf("%s, field %d of record %d: %d mismatches, error %v", kind, field, n+1, mismatches, err)
			}
		}
	}
}

func TestLossIsNamed(t *testing.T) {
	capture := fixture.Named("uefi-6.12")
	text, binary := string(capture.Read(t, asciiLog)), string(capture.Log(t))
	for _, c := range []struct{ file, want string }{
		{chopped(160, "")(text), "cut off at 160 columns"},
		{chopped(132, ">")(text), "cut off at 132 columns"},
		{chopped(200, "…")(text), "ellipsis"},
		{between(4, "[...]")(text), "left out"},
		{between(4, "--")(text), "left out"},
		{around("$ cat log\n", "[output truncated]\n")(text), "left out"},
		{around("$ cat log\n", "10 6bd")(text), "truncated"},
		{replace("boot_aggregate", "boot_aggr\ufffdgate")(text), "another encoding"},
		{wrapped(80, "")(text)[81:], "the rest of a record"},
		{replace("\n", "\r\n")(binary), "text-mode copy"},
		{replace("\x00", "")(binary), "text-mode copy"},
		{strings.ToValidUTF8(binary, "\ufffd"), "text-mode copy"},
		{"Welcome\n" + binary, "text-mode copy"},
		{binary + "Connection to web-1 closed.\n", "added the text"},
		{then(inBase64, wrapped(76, ""), between(60, "see below"))(binary + binary), "interrupted by other text"},
		{through(t, "cat > a; cp a b; tar c a b")(binary), `both "a" and "b"`},
		{through(t, ": > log; tar c log")(""), "holds no IMA log"},
		{inZip(binary)[:900], "cut short"},
		{string(capture.Read(t, "quote.msg")), "--quote"},
	} {
		if _, mismatches, err := read(c.file); err == nil || !strings.Contains(err.Error(), c.want) || mismatches > 0 {
			t.Errorf("%.60q: %d mismatches and error %v, want %s", c.file, mismatches, err, c.want)
		}
	}
}

func TestAPasteThatEndsInsideAnEventIsNoEdit(t *testing.T) {
	lines := strings.SplitAfter(string(fixture.Named("four-banks-6.12").Read(t, asciiLog)), "\n")
	// The last record is not the longest, so no window can have cut it.
	whole := strings.TrimSpace(strings.Join(lines[:12], ""))
	for lost := 1; lost < 60; lost++ {
		for _, after := range []string{"\n", "\n```\nThanks\n"} {
			cut := whole[:len(whole)-lost]
			if _, mismatches, err := read(cut + after); !strings.HasSuffix(cut, "3b") && (err == nil || mismatches > 0) {
				t.Errorf("without %d digits: %d mismatches, error %v", lost, mismatches, err)
			}
		}
	}
	for _, records := range []int{4, 12} {
		edited := strings.TrimSuffix(strings.Join(lines[:records], ""), "3b\n") + "3a\n"
		if _, mismatches, err := read(edited); err != nil || mismatches != 1 {
			t.Errorf("with the last byte of record %d edited: %d mismatches, error %v", records, mismatches, err)
		}
	}
}

// Any user can name a file so, and a violation has no digest to show where its name ends.
func TestANameCannotAddARecord(t *testing.T) {
	text := string(fixture.Named("uefi-6.12").Read(t, asciiLog))
	imitation := strings.ReplaceAll(strings.SplitAfter(text, "\n")[1], " ", "\t")
	violation := fmt.Sprintf("10 %040d ima-ng sha256:%064d /tmp/a\n%s", 0, 0, imitation)
	if records, _, err := read(text + violation + text); err != nil || len(records) != 21 {
		t.Errorf("%d records, want 21; error %v", len(records), err)
	}
}

func FuzzRead(f *testing.F) {
	text := string(fixture.Named("uefi-6.12").Read(f, asciiLog))[:1391]
	for _, damage := range []damage{wrapped(50, ""), framed("> ", "$"), quotedPrintable, inBase64, replace("\n", " "), inZip} {
		f.Add(damage(text))
	}
	f.Fuzz(func(t *testing.T, file string) {
		if _, _, err := read(file); err != nil && strings.Contains(err.Error(), "a chunk does not decode") {
			t.Error(err)
		}
	})
}

func BenchmarkRead(b *testing.B) {
	text := strings.Repeat(string(fixture.Named("lifecycle-6.12").Read(b, asciiLog)), 20)
	for name, file := range map[string]string{"clean": text, "wrapped": wrapped(80, "")(text), "edited": replace("dm_", "dn_")(text)} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(file)))
			b.ReportAllocs()
			for b.Loop() {
				if _, err := Read(strings.NewReader(file), func([]byte) error { return nil }); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
