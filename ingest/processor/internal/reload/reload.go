// Package reload keeps a value current with the files that it is made from, such as a policy.
// A file that cannot be used leaves the old value in force.
package reload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fileset"
)

const (
	pollInterval = 500 * time.Millisecond
	// maxFileSize is above the parsers' own limits, which give better messages.
	maxFileSize = 128 << 20
)

// OpenFunc opens a file by a name that is relative to the main file. It is watched from then on.
type OpenFunc = func(name string) (io.ReadCloser, error)

// Source says how to make a value.
type Source[T any] struct {
	// Name is what messages call the value, and Path is its main file.
	Name, Path string
	// Parse is given the main file. It must use open for any other that it needs.
	Parse func(data []byte, open OpenFunc) (*T, error)
	// Succeed, if set, is given a new value and the old, before the new one is used.
	Succeed func(next, old *T)
	// Warnings, if set, gives what is to be logged about a value when it is taken.
	Warnings func(*T) []string
	// Valid is set to 0 while the files are unusable, and to 1 when they are taken again.
	Valid interface{ Set(float64) }
	Log   *slog.Logger
}

func (s *Source[T]) warnOf(value *T) {
	if s.Warnings == nil {
		return
	}
	for _, warning := range s.Warnings(value) {
		s.Log.Warn("the "+s.Name+" may not do what is meant", "file", s.Path, "warning", warning)
	}
}

// Value is the last value that could be made. Any goroutine may call Load.
type Value[T any] struct {
	current atomic.Pointer[T]
	source  Source[T]
	// files are those that the last attempt read.
	files *fileset.Set
	// next and nextErr came of that attempt, and wait for a look that finds the files unchanged.
	next    *T
	nextErr error
	failure string
}

// Fixed returns a value that never changes.
func Fixed[T any](value *T) *Value[T] {
	v := new(Value[T])
	v.current.Store(value)
	return v
}

// Watch makes the value, and starts a task that makes it again on SIGHUP and when a file changes.
func Watch[T any](ctx context.Context, tasks *sync.WaitGroup, source Source[T]) (*Value[T], error) {
	v := &Value[T]{source: source}
	v.parse()
	if _, err := v.adopt(); err != nil {
		return nil, err
	}
	hangUp := make(chan os.Signal, 1)
	signal.Notify(hangUp, syscall.SIGHUP)
	tasks.Go(func() {
		defer signal.Stop(hangUp)
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangUp:
				v.failure = ""
				v.parse()
				v.report(v.adopt())
			case <-time.After(pollInterval):
				v.poll()
			}
		}
	})
	return v, nil
}

// Load returns the same pointer until the value changes.
func (v *Value[T]) Load() *T { return v.current.Load() }

// poll takes new content once it has stayed the same from one look to the next, because half a
// file can be valid.
func (v *Value[T]) poll() {
	if v.files.Changed() {
		v.parse()
	} else {
		v.report(v.adopt())
	}
}

func (v *Value[T]) parse() {
	s, files := &v.source, new(fileset.Set)
	v.files, v.next = files, nil
	data, err := files.ReadFile(s.Path, maxFileSize)
	if err == nil && len(data) == 0 {
		err = errors.New(s.Path + " is empty")
	}
	if err != nil {
		v.nextErr = fmt.Errorf("cannot read the %s: %w", s.Name, err)
		return
	}
	v.next, v.nextErr = s.Parse(data, func(name string) (io.ReadCloser, error) {
		if !filepath.IsAbs(name) {
			name = filepath.Join(filepath.Dir(s.Path), name)
		}
		return files.Open(name)
	})
	if v.nextErr != nil {
		v.next, v.nextErr = nil, fmt.Errorf("%s %s: %w", s.Name, s.Path, v.nextErr)
	}
}

// adopt returns the outcome of the last parse, once.
func (v *Value[T]) adopt() (made bool, err error) {
	value, err := v.next, v.nextErr
	v.next, v.nextErr = nil, nil
	if value != nil {
		v.source.warnOf(value)
		if old := v.Load(); old != nil && v.source.Succeed != nil {
			v.source.Succeed(value, old)
		}
		v.current.Store(value)
	}
	return value != nil, err
}

func (v *Value[T]) report(made bool, err error) {
	switch s := &v.source; {
	case err != nil && err.Error() != v.failure:
		v.failure = err.Error()
		s.Valid.Set(0)
		s.Log.Error("the old "+s.Name+" stays in force", "error", err)
	case made:
		v.failure = ""
		s.Valid.Set(1)
		s.Log.Info(s.Name+" reloaded", "file", s.Path)
	}
}
