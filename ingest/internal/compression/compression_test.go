package compression

import (
	"bytes"
	"errors"
	"io"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/klauspost/compress/s2"

	"github.com/imaflow/imaflow/testdata/fixture"
)

type packer func(t *testing.T, content []byte) []byte

func command(name string, args ...string) packer {
	return func(t *testing.T, content []byte) []byte {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), fixture.Tool(t, name), args...)
		cmd.Stdin = bytes.NewReader(content)
		packed, err := cmd.Output()
		if err != nil {
			t.Fatal(err)
		}
		return packed
	}
}

func s2Stream(options ...s2.WriterOption) packer {
	return func(t *testing.T, content []byte) []byte {
		t.Helper()
		var packed bytes.Buffer
		w := s2.NewWriter(&packed, options...)
		if err := errors.Join(w.EncodeBuffer(content), w.Close()); err != nil {
			t.Fatal(err)
		}
		return packed.Bytes()
	}
}

var packers = map[string]packer{
	"zstd": command("zstd"), "gzip": command("gzip", "-1"), "s2": s2Stream(), "snappy": s2Stream(s2.WriterSnappyCompat()),
}

func readAll(packed []byte) ([]byte, error) {
	r, err := NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func TestCodecs(t *testing.T) {
	log := fixture.Named("tcb-mixed-6.12").Log(t)
	var d Decoder
	for name, pack := range packers {
		t.Run(name, func(t *testing.T) {
			packed := append(pack(t, log[:1000]), pack(t, log[1000:])...)
			if _, err := d.Decompress(nil, packed, len(log)-1); !errors.Is(err, ErrTooLarge) {
				t.Errorf("one byte over the limit: %v", err)
			}
			cut := packed[:len(packed)-9]
			if _, err := d.Decompress(nil, cut, len(log)); err == nil {
				t.Error("a cut message was accepted")
			}
			if _, err := readAll(cut); err == nil {
				t.Error("a cut stream was accepted")
			}
			for _, limit := range []int{len(log), 64 << 20} {
				if got, err := d.Decompress([]byte("old"), packed, limit); err != nil || !bytes.Equal(got, log) {
					t.Errorf("Decompress: %d bytes, %v", len(got), err)
				}
			}
			if got, err := readAll(packed); err != nil || !bytes.Equal(got, log) {
				t.Errorf("NewReader: %d bytes, %v", len(got), err)
			}
		})
	}
}

func TestPlainIsNotCopied(t *testing.T) {
	var d Decoder
	log := []byte("10 ")
	if got, err := d.Decompress(nil, log, 3); err != nil || &got[0] != &log[0] {
		t.Errorf("%q, %v", got, err)
	}
	if _, err := d.Decompress(nil, log, 2); !errors.Is(err, ErrTooLarge) {
		t.Errorf("over the limit: %v", err)
	}
}

func TestBombsStopAtTheLimit(t *testing.T) {
	const limit, bombSize = 8 << 20, 1 << 30
	for name, pack := range packers {
		t.Run(name, func(t *testing.T) {
			bomb := bytes.Repeat(pack(t, make([]byte, bombSize/32)), 32)
			var d Decoder
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := d.Decompress(nil, bomb, limit)
			runtime.ReadMemStats(&after)
			if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrTooLarge) || allocated > 16*limit {
				t.Errorf("%d bytes allocated, error %v", allocated, err)
			}
		})
	}
}

func TestHugeZstdHeaders(t *testing.T) {
	for name, frame := range map[string]string{
		"2 GiB window":  "\x28\xb5\x2f\xfd\x00\xa8\x09\x00\x00x",
		"1 TiB content": "\x28\xb5\x2f\xfd\xe0\x00\x00\x00\x00\x00\x01\x00\x00\x09\x00\x00x",
	} {
		var d Decoder
		if _, err := d.Decompress(nil, []byte(frame), 64<<20); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s in a message: %v", name, err)
		}
		if _, err := readAll([]byte(frame)); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s in a stream: %v", name, err)
		}
	}
}

func TestOtherCodecsAreNamed(t *testing.T) {
	for name, start := range map[string]string{"xz": "\xfd7zXZ\x00\x00\x04", "bzip2": "BZh91AY&SY", "lz4": "\x04\x22\x4d\x18\x64\x40", "zip": "PK\x03\x04\x14\x00"} {
		var d Decoder
		_, inMessage := d.Decompress(nil, []byte(start), 100)
		_, inStream := readAll([]byte(start))
		for _, err := range []error{inMessage, inStream} {
			if err == nil || !strings.HasPrefix(err.Error(), name+" compression is not supported") {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestZstdDoesNotAllocate(t *testing.T) {
	packed := packers["zstd"](t, fixture.Named("lifecycle-6.12").Log(t))
	var d Decoder
	var dst []byte
	var err error
	// The library's pools drop entries at random under the race detector, so take the best run.
	fewest := 1.0
	for range 20 {
		fewest = min(fewest, testing.AllocsPerRun(1, func() { dst, err = d.Decompress(dst, packed, 16<<20) }))
	}
	if fewest != 0 || err != nil {
		t.Errorf("allocates; error %v", err)
	}
}
