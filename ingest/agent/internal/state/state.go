// Package state keeps an agent's place across restarts.
package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/internal/control"
)

const (
	version   = 1
	stateFile = "state.json"
	keyFile   = "key.pem"
)

// ErrDamaged marks a state that can be dropped: starting over only sends records again.
var ErrDamaged = errors.New("the state is damaged")

// State is what an agent remembers of one boot.
type State struct {
	Version int    `json:"version"`
	Host    string `json:"host"`
	BootID  string `json:"boot_id"`
	// KeyLabel is the label of the key that has quoted. It is nil in the states of the first release.
	KeyLabel *string `json:"key_label,omitempty"`
	// Sent is how far Kafka has acknowledged the log.
	Sent follow.Mark `json:"sent"`
	// BootSent is whether the firmware log and the command line have followed record 1.
	BootSent bool   `json:"boot_sent,omitempty"`
	Resend   Resend `json:"resend,omitzero"`
	// Offered is the place in the control topic up to which requests for the host's keys are dealt with.
	Offered control.Position `json:"offered,omitzero"`
	// Awaited has the tags of the challenges that would answer the last offer, between spaces.
	Awaited string `json:"awaited,omitempty"`
}

// Resend describes the last time that the log was started again.
type Resend struct {
	At time.Time `json:"at"`
	// Streak counts the resends that followed closely on each other.
	Streak int `json:"streak"`
	// Answered is the place in the control topic up to which requests are dealt with.
	Answered control.Position `json:"answered"`
}

// Lock creates the directory and keeps other agents out of it until unlock is called.
func Lock(dir string) (unlock func(), err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the state directory: %w", err)
	}
	file, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the state directory: %w", err)
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		_ = file.Close()
		return nil, fmt.Errorf("another agent is running with the state directory %s", dir)
	}
	return func() { _ = file.Close() }, nil
}

// Load returns the saved state, or the zero State if there is none.
func Load(dir string) (State, error) {
	path := filepath.Join(dir, stateFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return State{}, nil
	} else if err != nil {
		return State{}, fmt.Errorf("cannot read the state: %w", err)
	}
	// The version is read alone, because a newer one may give the other fields other types.
	var s State
	var head struct{ Version int }
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	if json.Unmarshal(data, &head) == nil && head.Version > version {
		return State{}, fmt.Errorf("%s has version %d, and this agent knows only version %d: upgrade the agent, or remove the file to send the log again", path, head.Version, version)
	}
	if err := json.Unmarshal(data, &s); err != nil {
		return State{}, fmt.Errorf("%w: %s: %w", ErrDamaged, path, err)
	}
	if s.Version != version {
		return State{}, fmt.Errorf("%w: %s has no version", ErrDamaged, path)
	}
	return s, nil
}

// Save replaces the saved state, atomically.
func Save(dir string, s State) error {
	s.Version = version
	data, err := json.MarshalIndent(s, "", "  ")
	if err != nil {
		return err
	}
	return replace(dir, stateFile, append(data, '\n'))
}

// SaveKey notes the public key that was given out for enrolment.
func SaveKey(dir string, pem []byte) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return replace(dir, keyFile, pem)
}

// KeyChanged reports that another key than this one was last given out for enrolment.
func KeyChanged(dir string, pem []byte) bool {
	saved, err := os.ReadFile(filepath.Join(dir, keyFile))
	return err == nil && !bytes.Equal(saved, pem)
}

// replace does not sync: a crash of the machine starts a new boot, which needs none of the state.
func replace(dir, name string, data []byte) error {
	temporary := filepath.Join(dir, name+".new")
	if err := os.WriteFile(temporary, data, 0o600); err != nil {
		return err
	}
	return os.Rename(temporary, filepath.Join(dir, name))
}
