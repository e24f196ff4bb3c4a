package firmware_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-attestation/attest"

	"github.com/imaflow/imaflow/decode/firmware"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/eventlog"
)

// agreesWithPeer compares every event with go-attestation's reading, and reports whether that could read the log.
func agreesWithPeer(t *testing.T, name string, data []byte) bool {
	t.Helper()
	var log firmware.Log
	if err := log.Unmarshal(data); err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	peer, err := attest.ParseEventLog(data)
	if err != nil {
		return false
	}
	for _, algorithm := range peer.Algs {
		wanted := peer.Events(algorithm)
		// The peer leaves out the header.
		events := log.Events[len(log.Events)-len(wanted):]
		if len(log.Events)-len(wanted) > 1 {
			t.Fatalf("%s: %d events, and the peer has %d", name, len(log.Events), len(wanted))
		}
		for i, w := range wanted {
			e := &events[i]
			if e.PCR != uint32(w.Index) || uint32(e.Type) != uint32(w.Type) || !bytes.Equal(e.Data, w.Data) ||
				!bytes.Equal(log.Digest(e, firmware.Algorithm(algorithm)), w.Digest) {
				t.Fatalf("%s: event %d differs from the peer's in %v", name, i, algorithm)
			}
		}
	}
	return true
}

func TestCapturesAgreeWithGoAttestation(t *testing.T) {
	for _, name := range fixture.Boots {
		if !agreesWithPeer(t, name, fixture.Boot(name).FirmwareLog(t)) {
			t.Errorf("the peer cannot read %s", name)
		}
	}
}

func TestPublicLogsAgreeWithGoAttestation(t *testing.T) {
	compared := 0
	for _, b := range fixture.PublicBoots(t) {
		if agreesWithPeer(t, b.File, b.Log) {
			compared++
		}
	}
	if compared < 25 {
		t.Errorf("only %d logs were compared", compared)
	}
}

func TestPaddingIsNoEvent(t *testing.T) {
	data := fixture.Boot("uki").FirmwareLog(t)
	var plain, padded firmware.Log
	if err := plain.Unmarshal(data); err != nil {
		t.Fatal(err)
	}
	for _, fill := range []byte{0, 0xff} {
		for _, size := range []int{1, 7, 100_000} {
			if err := padded.Unmarshal(append(slices.Clone(data), bytes.Repeat([]byte{fill}, size)...)); err != nil || len(padded.Events) != len(plain.Events) {
				t.Errorf("%d bytes of %#x: %d events, not %d: %v", size, fill, len(padded.Events), len(plain.Events), err)
			}
		}
	}
}

func TestBadLogsAreNamed(t *testing.T) {
	good := eventlog.Log{{PCR: 4, Data: "x"}}.Bytes()
	const bankSize, first = 62, 65
	changed := func(at int, value ...byte) []byte {
		return slices.Replace(slices.Clone(good), at, at+len(value), value...)
	}
	for want, data := range map[string][]byte{
		"is empty":                          nil,
		"not a TCG firmware log":            []byte("10 9dab697992a56be64de57dcada35c173e3e15141 ima-ng"),
		"event 2 of the firmware log":       good[:len(good)-1],
		"names PCR 24":                      changed(first, 24),
		"has 9 digests":                     changed(first+8, 9),
		"which the header does not list":    changed(first+12, 4),
		"digests of 20 bytes":               changed(bankSize, 20),
		"it lists 0 banks":                  changed(bankSize-6, 0),
		"at byte 65, cannot be read, as it": changed(len(good)-5, 0xff, 0xff, 0xff, 0xff),
		"at most 4 MiB":                     make([]byte, firmware.MaxSize+1),
		"at most 8192 events":               slices.Repeat(eventlog.Log{{Data: "x"}}, firmware.MaxEvents).Bytes(),
	} {
		var log firmware.Log
		if err := log.Unmarshal(data); err == nil || !strings.Contains(err.Error(), want) || len(log.Events) != 0 {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestASignatureListsHeaderHoldsNoEntries(t *testing.T) {
	const entry = 16 + 32
	list := make([]byte, 16)
	for _, size := range []uint32{28 + 2*entry, entry, entry} {
		list = binary.LittleEndian.AppendUint32(list, size)
	}
	v := firmware.Variable{Value: slices.Concat(list, bytes.Repeat([]byte{'h'}, entry), bytes.Repeat([]byte{'e'}, entry))}
	var found []string
	for s, err := range v.Signatures() {
		if err != nil {
			t.Fatal(err)
		}
		found = append(found, string(s.Data))
	}
	if !slices.Equal(found, []string{strings.Repeat("e", 32)}) {
		t.Errorf("entries %q", found)
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(fixture.Boot("uki").FirmwareLog(f))
	f.Add(eventlog.Log{{PCR: 7, Data: "x"}}.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		var log firmware.Log
		if log.Unmarshal(data) != nil {
			return
		}
		for i := range log.Events {
			e := &log.Events[i]
			var whole bool
			if data, whole = bytes.CutPrefix(data, e.Raw); !whole {
				t.Fatalf("event %d does not follow the one before", i)
			}
			for _, bank := range log.Banks {
				if d := log.Digest(e, bank.Algorithm); d != nil && len(d) != bank.Size {
					t.Fatalf("event %d has a digest of %d bytes in a bank of %d", i, len(d), bank.Size)
				}
			}
			if v, ok := e.Variable(); ok {
				for s, err := range v.Signatures() {
					if err == nil && !bytes.Contains(v.Value, s.Data) {
						t.Fatal("an entry lies outside its variable")
					}
				}
			}
		}
		if len(bytes.Trim(data, "\x00\xff")) > 0 {
			t.Fatalf("%d bytes were passed over", len(data))
		}
	})
}
