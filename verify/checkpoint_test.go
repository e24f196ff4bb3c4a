package verify_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// goldenRecords falls between the pieces of a load, after the first quote and before the second.
const goldenRecords = 102

func goldenCheckpoint(t testing.TB) []byte {
	t.Helper()
	return must(os.ReadFile(filepath.Join(fixture.Root(), "testdata", "golden", "checkpoint-v1")))
}

func TestCheckpointVersion1Opens(t *testing.T) {
	c := fixture.Named("big-tables-6.12")
	honest := sceneOf(t, c.Name)
	s := newSender(t, verify.Config{}, honest.key)
	s.host = must(verify.RestoreHost("host", goldenCheckpoint(t)))
	s.wantStatus(verify.Pending, int(c.Quotes(t)[0].Records))

	s.send("boot", goldenRecords+1, honest.records[goldenRecords:], honest.evidence)
	s.wantStatus(verify.Attested, len(honest.records))
	wantHonest(t, s.anomalies)
	if want := honest.asFile(t).devices; len(s.devices()) == 0 || !subset(s.devices(), want) {
		t.Errorf("devices are %v, want some of %v", s.devices(), want)
	}
}

func TestUnusableCheckpoints(t *testing.T) {
	golden := goldenCheckpoint(t)
	newer := slices.Clone(golden)
	newer[4] = 255
	if _, err := verify.RestoreHost("host", newer); !errors.Is(err, verify.ErrNewerCheckpoint) {
		t.Errorf("a newer version gives %v", err)
	}
	flipped := slices.Clone(golden)
	flipped[len(flipped)/2] ^= 1
	for name, damaged := range map[string][]byte{"empty": nil, "cut": golden[:len(golden)/2], "flipped": flipped} {
		if _, err := verify.RestoreHost("host", damaged); err == nil || errors.Is(err, verify.ErrNewerCheckpoint) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	if _, err := verify.RestoreHost("other", golden); err == nil {
		t.Error("another host's checkpoint was accepted")
	}
}

// FuzzCheckpoint gives each input a right checksum, so that it reaches the decoder.
func FuzzCheckpoint(f *testing.F) {
	honest := sceneOf(f, "uefi-6.12")
	for _, evidence := range []verify.Evidence{{}, honest.evidence} {
		s := newSender(f, deadlines, honest.key)
		s.send("boot", 1, honest.records[:3], verify.Evidence{})
		s.send("boot", 4, honest.records[3:], evidence)
		s.send("boot", 11, split(f, fixture.Named("big-tables-6.12").Log(f))[59:60], verify.Evidence{})
		checkpoint := s.host.AppendCheckpoint(nil)
		f.Add(checkpoint[:len(checkpoint)-crc32.Size])
	}
	engine := verify.NewEngine(deadlines)
	f.Fuzz(func(t *testing.T, body []byte) {
		sum := crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli))
		host, err := verify.RestoreHost("host", binary.LittleEndian.AppendUint32(slices.Clone(body), sum))
		if err != nil {
			return
		}
		once := host.AppendCheckpoint(nil)
		if twice := must(verify.RestoreHost("host", once)).AppendCheckpoint(nil); !bytes.Equal(once, twice) {
			t.Fatal("a checkpoint changes when it is restored")
		}
		next := host.Status().Records + 1
		engine.Round([]verify.Batch{{Host: host, BootID: "boot", FirstRecord: next, Records: join(honest.records), Time: epoch, Key: honest.key, Evidence: honest.evidence}}, newStore())
		engine.Tick(host, epoch.Add(time.Hour), newStore())
	})
}

// FuzzEvents feeds the engine any sequence of real dm events.
func FuzzEvents(f *testing.F) {
	pool := slices.Concat(split(f, fixture.Named("lifecycle-6.12").Log(f)), split(f, fixture.Named("big-tables-6.12").Log(f))[54:])
	f.Add([]byte{0, 1, 2, 43, 44, 45, 0, 114, 116, 117, 8, 151, 152, 153, 194, 195, 198, 199})
	f.Fuzz(func(t *testing.T, picks []byte) {
		var records [][]byte
		for _, pick := range picks[:min(len(picks), 64)] {
			records = append(records, pool[int(pick)%len(pool)])
		}
		whole, cut := newSender(t, verify.Config{}, nil), newSender(t, verify.Config{}, nil)
		whole.send("boot", 1, records, verify.Evidence{})
		cut.send("boot", 1, nil, verify.Evidence{})
		for i := range records {
			cut.send("boot", i+1, records[i:i+1], verify.Evidence{})
		}
		if !slices.Equal(cut.anomalyIDs(), whole.anomalyIDs()) || !maps.Equal(cut.latest, whole.latest) {
			t.Fatalf("one record at a time gives %v, all at once %v", cut.latest, whole.latest)
		}
		verifyFile(t, verify.FileConfig{}, records...)
	})
}
