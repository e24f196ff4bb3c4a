// Package watched reads small files of keys and tokens again when they change, so that they can be
// rotated without a restart.
package watched

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// interval is how long a change may go unnoticed.
	interval    = time.Second
	maxFileSize = 4 << 20
)

// Files holds what was parsed from a few files. It is safe for concurrent use.
type Files[T any] struct {
	paths []string
	parse func(contents ...[]byte) (T, error)
	log   *slog.Logger

	mu       sync.Mutex
	checked  time.Time
	contents [][]byte
	value    T
	err      error
}

// Open fails unless the files can be used now. The errors of parse must not quote a secret.
func Open[T any](log *slog.Logger, parse func(contents ...[]byte) (T, error), paths ...string) (*Files[T], error) {
	f := &Files[T]{paths: paths, parse: parse, log: log, checked: time.Now()}
	if _, err := f.load(); err != nil {
		return nil, err
	}
	return f, nil
}

// Get returns the last good value, and whether the files still give it.
func (f *Files[T]) Get() (value T, current bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.checked) >= interval {
		changed, err := f.load()
		switch {
		case err != nil && (f.err == nil || f.err.Error() != err.Error()):
			f.log.Error("cannot use a changed file", "error", err)
		case changed:
			f.log.Info("read a changed file", "file", strings.Join(f.paths, ", "))
		}
		f.checked, f.err = time.Now(), err
	}
	return f.value, f.err == nil
}

func (f *Files[T]) load() (changed bool, err error) {
	contents := make([][]byte, len(f.paths))
	for i, path := range f.paths {
		if contents[i], err = readText(path); err != nil {
			return false, err
		}
	}
	if slices.EqualFunc(contents, f.contents, bytes.Equal) {
		return false, nil
	}
	value, err := f.parse(contents...)
	if err != nil {
		return false, fmt.Errorf("%s: %w", strings.Join(slices.Compact(slices.Clone(f.paths)), " and "), err)
	}
	f.contents, f.value = contents, value
	return true, nil
}

// readText reads UTF-8, or the encoding that a byte-order mark names.
func readText(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxFileSize+1))
	if err == nil && len(text) > maxFileSize {
		err = fmt.Errorf("%s is larger than %d bytes", path, maxFileSize)
	}
	return text, err
}
