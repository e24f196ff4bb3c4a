package dmstatus

import (
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const controlPath = "/dev/mapper/control"

// Control is the open control device. Every request to it needs CAP_SYS_ADMIN.
type Control struct {
	reader
	fd int
}

// Open opens the control device for reading.
func Open() (*Control, error) {
	fd, err := unix.Open(controlPath, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: controlPath, Err: err}
	}
	return &Control{fd: fd, reader: reader{ioctl: func(request uint32, buffer []byte) error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), uintptr(request), uintptr(unsafe.Pointer(&buffer[0]))); errno != 0 {
			return errno
		}
		return nil
	}}}, nil
}

// Close closes the control device.
func (c *Control) Close() { _ = unix.Close(c.fd) }

// Arm makes Changed speak of the time from now on.
func (c *Control) Arm() error {
	if _, err := c.call(armPoll, 0, 0); err != nil {
		return fmt.Errorf("watch %s: %w", controlPath, err)
	}
	return nil
}

// Changed waits up to the timeout for any device to have changed since Arm. Corruption that verity
// finds does not count as a change.
func (c *Control) Changed(timeout time.Duration) (bool, error) {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLIN}}, int(timeout.Milliseconds()))
	if errors.Is(err, unix.EINTR) {
		return false, nil
	}
	return n > 0, err
}

// Uptime returns the time since the boot.
func Uptime() (time.Duration, error) {
	var now unix.Timespec
	err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now)
	return time.Duration(now.Nano()), err
}
