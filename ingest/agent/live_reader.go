package agent

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/ingest/agent/internal/dmstatus"
)

const (
	// leastLivePause bounds the cost on a busy host. A processor needs two readings this far apart
	// before it believes a disagreement.
	leastLivePause  = time.Second
	readingAttempts = 3
)

// LiveReport reads the present status of every device once. It needs CAP_SYS_ADMIN.
func LiveReport(config Config) ([]byte, error) {
	r, err := openLiveReader(config)
	if err != nil {
		return nil, err
	}
	defer r.control.Close()
	return r.read()
}

// KeepLiveReport replaces Config.LiveFile with a new reading on each change, and every
// Config.LiveInterval, until ctx ends. Whoever may do this may also load tables, so it belongs in a
// process of its own, with no network.
func KeepLiveReport(ctx context.Context, config Config) error {
	r, err := openLiveReader(config)
	if err != nil {
		return err
	}
	defer r.control.Close()
	if err := os.MkdirAll(filepath.Dir(r.LiveFile), 0o700); err != nil {
		return err
	}
	defer func() { _ = os.Remove(r.LiveFile) }()
	r.Logger.Info("reporting live status", "file", r.LiveFile)
	for ctx.Err() == nil {
		if err := r.publish(); err != nil {
			return err
		}
		if err := r.awaitChange(ctx); err != nil {
			return err
		}
	}
	return nil
}

type liveReader struct {
	Config
	control *dmstatus.Control
}

func openLiveReader(config Config) (*liveReader, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	control, err := dmstatus.Open()
	if err != nil {
		return nil, explainLive(err)
	}
	return &liveReader{config, control}, nil
}

func explainLive(err error) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: live status needs root with CAP_SYS_ADMIN", err)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: load device-mapper with modprobe dm-mod", err)
	}
	return err
}

func (r *liveReader) publish() error {
	report, err := r.read()
	if err != nil {
		return err
	}
	if err := os.WriteFile(r.LiveFile+".new", report, 0o600); err != nil {
		return err
	}
	return os.Rename(r.LiveFile+".new", r.LiveFile)
}

func (r *liveReader) awaitChange(ctx context.Context) (err error) {
	deadline := time.Now().Add(r.LiveInterval)
	sleep(ctx, leastLivePause)
	// The short waits let a stop be noticed.
	for changed := false; !changed && err == nil && ctx.Err() == nil && time.Until(deadline) > time.Millisecond; {
		changed, err = r.control.Changed(min(time.Until(deadline), time.Second))
	}
	return err
}

// read starts again if a device changes meanwhile. A host that never rests gets the last attempt,
// whose counts of records tell a processor which devices to leave out.
func (r *liveReader) read() ([]byte, error) {
	for attempt := 1; ; attempt++ {
		if err := r.control.Arm(); err != nil {
			return nil, explainLive(err)
		}
		uptime, uptimeErr := dmstatus.Uptime()
		before, beforeErr := r.countRecords()
		devices, devicesErr := r.control.Devices()
		after, afterErr := r.countRecords()
		changed, pollErr := r.control.Changed(0)
		if err := cmp.Or(uptimeErr, beforeErr, devicesErr, afterErr, pollErr); err != nil {
			return nil, err
		}
		if !changed || attempt == readingAttempts {
			reading := live.Reading{UptimeMillis: uint64(uptime.Milliseconds()), RecordsBefore: before, RecordsAfter: after}
			return (&live.Report{Reading: &reading, Devices: devices}).Marshal(), nil
		}
	}
}

func (r *liveReader) countRecords() (uint64, error) {
	text, err := os.ReadFile(filepath.Join(filepath.Dir(r.Log), "runtime_measurements_count"))
	if err != nil {
		return 0, fmt.Errorf("cannot count the IMA log's records: %w", err)
	}
	return strconv.ParseUint(string(bytes.TrimSpace(text)), 10, 64)
}
