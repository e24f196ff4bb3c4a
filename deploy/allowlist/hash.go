package allowlist

import (
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"strings"
	"sync"
)

var hashes = map[string]func() hash.Hash{"sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New}

const bufferSize = 128 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

type hasher struct {
	algorithms []string
	progress   *Progress
}

func newHasher(algorithms []string, progress *Progress) (*hasher, error) {
	h := &hasher{progress: progress}
	for _, name := range algorithms {
		if h.algorithms = append(h.algorithms, strings.ToLower(name)); hashes[strings.ToLower(name)] == nil {
			return nil, fmt.Errorf("unknown algorithm %q: use sha1, sha256, sha384 or sha512", name)
		}
	}
	if h.algorithms == nil {
		h.algorithms = []string{"sha256"}
	}
	return h, nil
}

// sum returns a file's digest in each algorithm.
func (h *hasher) sum(ctx context.Context, content io.Reader) (digests []string, err error) {
	states := make([]hash.Hash, len(h.algorithms))
	for i, name := range h.algorithms {
		states[i] = hashes[name]()
	}
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for err == nil {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		var n int
		n, err = content.Read(buffer[:])
		for _, state := range states {
			state.Write(buffer[:n])
		}
		h.progress.Bytes.Add(int64(n))
	}
	if err != io.EOF {
		return nil, err
	}
	h.progress.Files.Add(1)
	for _, state := range states {
		digests = append(digests, hex.EncodeToString(state.Sum(nil)))
	}
	return digests, nil
}
