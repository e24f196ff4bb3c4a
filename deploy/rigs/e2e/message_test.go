//go:build linux

package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/testdata/fixture"
)

type headers map[string]string

// A message is one on ima.logs.
type message struct {
	host    string
	value   []byte
	headers headers
}

func batch(host, bootID string, first int, records ...[]byte) message {
	return message{host, bytes.Join(records, nil), headers{"boot-id": bootID, "first-record": strconv.Itoa(first)}}
}

func (m message) with(more headers) message {
	m.headers = maps.Clone(m.headers)
	maps.Copy(m.headers, more)
	return m
}

func (m message) compressed(format string) message {
	if format != "plain" && len(m.value) > 0 {
		var value bytes.Buffer
		w := compressor(format, &value)
		must(w.Write(m.value))
		must(0, w.Close())
		m.value = value.Bytes()
	}
	return m
}

func compressor(format string, w io.Writer) io.WriteCloser {
	switch format {
	case "zstd":
		return must(zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1)))
	case "gzip":
		return must(gzip.NewWriterLevel(w, gzip.BestSpeed))
	case "snappy":
		return s2.NewWriter(w, s2.WriterSnappyCompat())
	default:
		return s2.NewWriter(w)
	}
}

func kafkaRecords(messages []message) (records []*kgo.Record) {
	for _, m := range messages {
		record := &kgo.Record{Topic: logsTopic, Key: []byte(m.host), Value: m.value}
		for name, value := range m.headers {
			record.Headers = append(record.Headers, kgo.RecordHeader{Key: name, Value: []byte(value)})
		}
		records = append(records, record)
	}
	return records
}

func headersOf(record *kgo.Record) headers {
	all := headers{}
	for _, h := range record.Headers {
		all[h.Key] = string(h.Value)
	}
	return all
}

func quoteHeaders(quote, signature []byte, nonce string) headers {
	encode := base64.StdEncoding.EncodeToString
	return headers{"quote": encode(quote), "quote-signature": encode(signature), "nonce": nonce}
}

// A capture is a real boot, cut into records without the product's parser.
type capture struct {
	fixture.Capture
	bootID, banks string
	binary, ascii [][]byte
	quotes        []quote
}

type quote struct {
	fixture.Quote
	records int
	headers headers
}

func loadCapture(t testing.TB, name string) capture {
	t.Helper()
	files := fixture.Named(name)
	c := capture{
		Capture: files, bootID: files.Text(t, "boot_id"),
		binary: splitBinary(files.Log(t)), ascii: splitASCII(files.Read(t, "ascii_runtime_measurements")),
	}
	if want := int(c.Number(t, "runtime_measurements_count")); len(c.binary) != want || len(c.ascii) != want {
		t.Fatalf("%s: %d binary and %d ASCII records, want %d", name, len(c.binary), len(c.ascii), want)
	}
	for _, q := range c.Quotes(t) {
		var pcrs map[string]map[string]string
		check(t, json.Unmarshal(c.Read(t, q.PCRsJSON), &pcrs))
		var values []string
		for bank, byIndex := range pcrs {
			for index, value := range byIndex {
				values = append(values, fmt.Sprintf("%s:%s=%s", bank, index, value))
			}
		}
		h := quoteHeaders(c.Read(t, q.Message), c.Read(t, q.Signature), c.Text(t, q.Nonce))
		h["pcr-values"] = strings.Join(values, ",")
		c.quotes = append(c.quotes, quote{q, int(q.Records), h})
		c.banks = strings.Join(slices.Sorted(maps.Keys(pcrs)), ",")
	}
	return c
}

// quotedCaptures leaves out the one without a TPM.
func quotedCaptures(t testing.TB) (all []capture) {
	t.Helper()
	for _, files := range fixture.All(t) {
		if c := loadCapture(t, files.Name); len(c.quotes) > 0 {
			all = append(all, c)
		}
	}
	return all
}

func (c capture) lastQuote() headers { return c.quotes[len(c.quotes)-1].headers }

// cut returns the message that holds records[from:to].
func (c capture) cut(host string, records [][]byte, from, to int) message {
	m := batch(host, c.bootID, from+1, records[from:to]...)
	if from == 0 {
		m.headers["banks"] = c.banks
	}
	return m
}

func (c capture) whole(host string) message {
	return c.cut(host, c.binary, 0, len(c.binary)).with(c.lastQuote())
}

// A binary record starts with its PCR and a SHA-1 digest.
const digestAt, templateAt = 4, 24

func splitBinary(log []byte) (records [][]byte) {
	skipField := func(at int) int { return at + 4 + int(binary.LittleEndian.Uint32(log[at:])) }
	for len(log) > 0 {
		end := skipField(templateAt)
		if string(log[templateAt+4:end]) == "ima" {
			end += 20 // The legacy template has a bare digest, and then the name.
		}
		end = skipField(end)
		records, log = append(records, log[:end:end]), log[end:]
	}
	return records
}

var asciiStart = regexp.MustCompile(`^\d+ [0-9a-f]{40} `)

// splitASCII allows for file names that hold a newline.
func splitASCII(log []byte) (records [][]byte) {
	for line := range bytes.Lines(log) {
		if asciiStart.Match(line) {
			records = append(records, nil)
		}
		records[len(records)-1] = append(records[len(records)-1], line...)
	}
	return records
}
