//go:build !linux

package dmstatus

import (
	"errors"
	"time"
)

var errNotLinux = errors.New("only Linux has device-mapper")

// Control stands in for Linux's control device.
type Control struct{ reader }

// Open fails.
func Open() (*Control, error) { return nil, errNotLinux }

// Close does nothing.
func (*Control) Close() {}

// Arm fails.
func (*Control) Arm() error { return errNotLinux }

// Changed fails.
func (*Control) Changed(time.Duration) (bool, error) { return false, errNotLinux }

// Uptime fails.
func Uptime() (time.Duration, error) { return 0, errNotLinux }
