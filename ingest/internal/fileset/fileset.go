// Package fileset notices when any of the files that something was read from has changed.
package fileset

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/cespare/xxhash/v2"
)

// coarsestFileTime is how long after a write a second one can still get the same time stamp.
const coarsestFileTime = 2 * time.Second

// Set remembers what was read through it. The zero value is ready for use.
type Set struct{ files []*file }

// file is the outcome of reading a path: a failure, or the first size bytes of its content.
type file struct {
	path    string
	failure string
	size    int64
	sum     *xxhash.Digest
	// ended is set if the reader saw the end, so that added bytes are a change.
	ended bool
	// stream is set for a pipe or a device, which cannot be read again.
	stream bool
	// settled describes the file as it was when read, once that has had time to stop changing.
	settled fs.FileInfo
}

// Open opens a regular file. One that cannot be opened is remembered too, since it may appear.
func (s *Set) Open(path string) (io.ReadCloser, error) { return s.add(path).open(false) }

// ReadFile returns up to limit bytes of a file or a pipe.
func (s *Set) ReadFile(path string, limit int64) ([]byte, error) {
	r, err := s.add(path).open(true)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.LimitReader(r, limit))
}

func (s *Set) add(path string) *file {
	f := &file{path: path, sum: xxhash.New()}
	s.files = append(s.files, f)
	return f
}

// Changed reports whether reading the files again would give something else.
func (s *Set) Changed() bool {
	for _, f := range s.files {
		if f.changed() {
			return true
		}
	}
	return false
}

func (f *file) open(mayStream bool) (io.ReadCloser, error) {
	var opened *os.File
	info, err := os.Stat(f.path)
	if err == nil && !info.Mode().IsRegular() && (info.IsDir() || !mayStream) {
		// Opening a named pipe would wait for a writer.
		err = fmt.Errorf("%s is not a regular file", f.path)
	} else if opened, err = os.Open(f.path); err == nil {
		f.stream = info != nil && !info.Mode().IsRegular()
		return &reader{opened, f}, nil
	}
	f.failure = err.Error()
	return nil, err
}

func (f *file) changed() bool {
	if f.stream {
		return false
	}
	info, _ := os.Stat(f.path) // Opening reports any error.
	if old := f.settled; old != nil && info != nil && os.SameFile(old, info) && old.Size() == info.Size() && old.ModTime().Equal(info.ModTime()) {
		return false
	}
	now, limit := file{path: f.path, sum: xxhash.New()}, f.size
	if f.ended || f.failure != "" {
		limit++
	}
	if r, err := now.open(false); err == nil {
		_, _ = io.CopyN(io.Discard, r, limit) // The reader keeps the error.
		_ = r.Close()
	}
	if now.failure != f.failure || now.size != f.size || now.sum.Sum64() != f.sum.Sum64() {
		return true
	}
	if f.settled = nil; f.failure == "" && info != nil && time.Since(info.ModTime()).Abs() > coarsestFileTime {
		f.settled = info
	}
	return false
}

type reader struct {
	from *os.File
	file *file
}

func (r *reader) Close() error { return r.from.Close() }

func (r *reader) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	_, _ = r.file.sum.Write(p[:n])
	r.file.size += int64(n)
	if err == io.EOF {
		r.file.ended = true
	} else if err != nil {
		r.file.failure = err.Error()
	}
	return n, err
}
