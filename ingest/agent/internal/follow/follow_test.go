package follow

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string, mark Mark) *Log {
	t.Helper()
	log, err := Open(path, mark)
	check(t, err)
	t.Cleanup(log.Close)
	return log
}

func rest(t *testing.T, log *Log) (read []byte) {
	t.Helper()
	for full := true; full; log.Advance() {
		var err error
		full, err = log.Fill(10_000)
		check(t, err)
		read = append(read, log.Pending()...)
	}
	return read
}

func TestFollowsEveryCaptureGrowingByOddPiecesAcrossRestarts(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, capture := range fixture.All(t) {
		path, content := filepath.Join(t.TempDir(), "log"), capture.Log(t)
		file, err := os.Create(path)
		check(t, err)
		log := open(t, path, Mark{})
		var read []byte
		for left := content; len(left) > 0; {
			n := min(len(left), 1+random.IntN(len(content)/8))
			_, err := file.Write(left[:n])
			check(t, err)
			left = left[n:]
			if !log.Changed() {
				t.Fatalf("%s: growth went unnoticed", capture.Name)
			}
			if random.IntN(3) == 0 {
				log = open(t, path, log.Done())
			}
			read = append(read, rest(t, log)...)
			if log.Changed() {
				t.Fatalf("%s: a log read to its end counts as changed", capture.Name)
			}
		}
		check(t, file.Close())
		if want := capture.Number(t, "runtime_measurements_count"); !bytes.Equal(read, content) || log.Done().Records != want {
			t.Errorf("%s: read %d of %d bytes, %d of %d records", capture.Name, len(read), len(content), log.Done().Records, want)
		}
	}
}

func TestRestartKnowsThePCRsAndBootAggregateOfSkippedRecords(t *testing.T) {
	capture := fixture.Named("tcb-mixed-6.12")
	for _, form := range capture.Forms() {
		first := open(t, capture.Path(form), Mark{})
		rest(t, first)
		log := open(t, capture.Path(form), first.Done())
		if log.Done().Records != 2665 || log.PCRs() != 1<<10|1<<11 || len(log.BootAggregate()) != 32 || len(rest(t, log)) != 0 {
			t.Errorf("%s: %d records, PCRs %b, aggregate %x", form, log.Done().Records, log.PCRs(), log.BootAggregate())
		}
	}
}

func TestAnotherLogIsReadFromItsStart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	a, b, c := swtpm.File(10, "a"), swtpm.File(10, "b"), swtpm.File(10, "c")
	check(t, os.WriteFile(path, append(a, b...), 0o600))
	first := open(t, path, Mark{})
	rest(t, first)
	for _, content := range [][]byte{a, bytes.Join([][]byte{a, c, b}, nil)} {
		check(t, os.WriteFile(path+".new", content, 0o600))
		check(t, os.Rename(path+".new", path))
		if !first.Changed() || !first.Replaced() {
			t.Error("the replacement went unnoticed")
		}
		if read := rest(t, open(t, path, first.Done())); !bytes.Equal(read, content) {
			t.Errorf("read %d of %d bytes", len(read), len(content))
		}
	}
}

func TestALogWithNoSizeIsWatchedThroughItsCount(t *testing.T) {
	dir := t.TempDir()
	path, count := filepath.Join(dir, "log"), filepath.Join(dir, "runtime_measurements_count")
	check(t, os.WriteFile(path, nil, 0o600))
	check(t, os.WriteFile(count, []byte("0\n"), 0o600))
	log := open(t, path, Mark{})
	before := log.Changed()
	check(t, os.WriteFile(count, []byte("1\n"), 0o600))
	if after := log.Changed(); before || !after {
		t.Errorf("changed: %v at count 0, %v at count 1", before, after)
	}
}

func TestAFaultIsPlacedAndTheRecordsBeforeItKept(t *testing.T) {
	path, content := filepath.Join(t.TempDir(), "log"), fixture.Named("lifecycle-6.12").Log(t)
	check(t, os.WriteFile(path, append(bytes.Clone(content), bytes.Repeat([]byte{0xff}, 500)...), 0o600))
	log := open(t, path, Mark{})
	if _, err := log.Fill(1 << 20); err == nil || !strings.Contains(err.Error(), "record 152") || !bytes.Equal(log.Pending(), content) {
		t.Errorf("%d of %d bytes pending after %v", len(log.Pending()), len(content), err)
	}
}
