package decode_test

import (
	"bytes"
	"crypto"
	_ "crypto/sha1"
	_ "crypto/sha256"
	_ "crypto/sha512"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
)

var hashByWidth = map[int]crypto.Hash{20: crypto.SHA1, 32: crypto.SHA256, 48: crypto.SHA384, 64: crypto.SHA512}

func sum(width int, data []byte) []byte {
	h := hashByWidth[width].New()
	h.Write(data)
	return h.Sum(nil)
}

func intact(r decode.Record) bool { return bytes.Equal(sum(len(r.Digest), r.Data), r.Digest) }

func records(t testing.TB, log []byte) []decode.Record {
	t.Helper()
	var b decode.Batch
	if err := b.Unmarshal(log); err != nil {
		t.Fatal(err)
	}
	return b.Records
}

func content(r decode.Record) (c decode.Content) {
	r.Content(&c)
	return c
}

// sameRecords leaves out digests, whose width differs between the forms of a log.
func sameRecords(t testing.TB, got, want []decode.Record) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("%d records, want %d", len(got), len(want))
	}
	for i, g := range got {
		if w := want[i]; g.PCR != w.PCR || g.Violation != w.Violation || !bytes.Equal(g.Template, w.Template) || !bytes.Equal(g.Data, w.Data) {
			t.Fatalf("record %d: PCR %d %s %q, want PCR %d %s %q", i+1, g.PCR, g.Template, g.Data, w.PCR, w.Template, w.Data)
		}
	}
}

func TestEveryFormOfEveryCapture(t *testing.T) {
	for _, capture := range fixture.All(t) {
		want := records(t, capture.Log(t))
		if count := capture.Number(t, "runtime_measurements_count"); uint64(len(want)) != count {
			t.Fatalf("%s: %d records, the kernel counted %d", capture.Name, len(want), count)
		}
		for _, form := range capture.Forms() {
			t.Run(capture.Name+"/"+form, func(t *testing.T) {
				log := capture.Read(t, form)
				got := records(t, log)
				sameRecords(t, got, want)
				start := 0
				for i, r := range got {
					if !r.Violation && !intact(r) {
						t.Fatalf("record %d does not hash to its digest", i+1)
					}
					sameRecords(t, records(t, log[start:r.End]), want[i:i+1])
					start = r.End
				}
			})
		}
	}
}

func TestContentOfEveryCapture(t *testing.T) {
	var event decode.Event
	for _, capture := range fixture.All(t) {
		for i, r := range records(t, capture.Log(t)) {
			c := content(r)
			if c.Digest == nil || len(c.Name) == 0 || c.Relabelled || c.Legacy != (string(r.Template) == "ima") ||
				c.DM != strings.HasPrefix(string(c.Name), "dm_") || (i == 0) != (string(c.Name) == "boot_aggregate") {
				t.Fatalf("%s record %d: %+v", capture.Name, i+1, c)
			}
			if len(c.Buffer) > 0 && !bytes.Equal(sum(len(c.Digest), c.Buffer), c.Digest) {
				t.Errorf("%s record %d: the buffer does not hash to the event digest", capture.Name, i+1)
			}
			if c.DM && len(c.Buffer) > 0 {
				if err := event.Unmarshal(c.Name, c.Buffer); err != nil || event.Kind == decode.Unknown || len(event.Extra) > 0 {
					t.Errorf("%s record %d: %v, extra %q", capture.Name, i+1, err, event.Extra)
				}
			}
		}
	}
}
