package ingest

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"strings"
	"testing"
)

func gzipped(content []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(content)
	_ = w.Close()
	return packed.Bytes()
}

func TestAttachmentsArriveAsTheyWere(t *testing.T) {
	producer := NewProducer(Cluster{})
	defer producer.Close()
	log, cmdline := bytes.Repeat([]byte("\x00\x00\x00\x00an event"), 9000), []byte("ro quiet\n")
	for name, sent := range map[string]Message{
		"plain":      {FirmwareLog: log, Cmdline: cmdline},
		"compressed": {FirmwareLog: gzipped(log), Cmdline: gzipped(cmdline)},
	} {
		sent.Host, sent.BootID, sent.FirstRecord = "web", "1", 1
		record, err := producer.encode(&sent)
		if err != nil || wireSize(record) > len(log)/10 {
			t.Fatalf("%s: %d bytes, %v", name, wireSize(record), err)
		}
		var got Message
		if err = got.Unmarshal(record.Key, record.Value, record.Headers); err == nil {
			err = got.Unpack()
		}
		if err != nil || !bytes.Equal(got.FirmwareLog, log) || !bytes.Equal(got.Cmdline, cmdline) {
			t.Errorf("%s: %v, %q", name, err, got.Cmdline)
		}
	}
}

func TestAttachmentsAreBounded(t *testing.T) {
	producer := NewProducer(Cluster{})
	defer producer.Close()
	noise := make([]byte, 300<<10)
	_, _ = rand.Read(noise[1:])
	for want, m := range map[string]Message{
		"the firmware-log header has 409600 bytes":  {FirmwareLog: noise},
		"the firmware-log header: the decompressed": {FirmwareLog: gzipped(make([]byte, 1<<20))},
		"the firmware-log header: the gzip data is": {FirmwareLog: gzipped(noise[:100])[:50]},
		"over the size limit of 32768 bytes":        {Cmdline: make([]byte, 33<<10)},
		"the live header needs the quote":           {Live: []byte("{}")},
	} {
		m.Host, m.BootID, m.FirstRecord = "web", "1", 1
		if err := producer.Check(m); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
