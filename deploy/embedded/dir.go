package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// ErrLocked means that a running server is using the data directory.
var ErrLocked = errors.New("in use by another process")

// lockGrace lets the servers of a process that was just killed finish dying.
const lockGrace = 3 * time.Second

// claimDir makes dir private and locks it until the returned file is closed.
func claimDir(ctx context.Context, dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	grace, cancel := context.WithTimeoutCause(ctx, lockGrace, fmt.Errorf("data directory %s is %w", dir, ErrLocked))
	defer cancel()
	lock, err := lockFile(grace, filepath.Join(dir, "imaflow.lock"), func() {})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(dir, 0o700); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// lockFile calls waiting once if another process has the lock.
func lockFile(ctx context.Context, path string, waiting func()) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	for first := true; ; first = false {
		locked, err := tryLock(file)
		if locked {
			return file, nil
		}
		if err == nil {
			if first {
				waiting()
			}
			err = pause(ctx, 50*time.Millisecond)
		}
		if err != nil {
			return nil, errors.Join(err, file.Close())
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// replaceFile writes a private file that no reader sees in part.
func replaceFile(path string, data []byte, mode os.FileMode) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".partial-")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return nil
}
