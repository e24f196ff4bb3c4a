package keydir

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"
)

// A notifier learns of a directory's changes from inotify.
type notifier struct {
	descriptor int
	events     [16 << 10]byte
}

// newNotifier returns nil where the kernel cannot report every change.
func newNotifier(dir string) *notifier {
	if !isLocal(dir) {
		return nil
	}
	descriptor, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil
	}
	n := &notifier{descriptor: descriptor}
	const changes = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVE | unix.IN_MODIFY | unix.IN_CLOSE_WRITE | unix.IN_ATTRIB
	if _, err := unix.InotifyAddWatch(descriptor, dir, changes|unix.IN_ONLYDIR); err != nil {
		n.close()
		return nil
	}
	return n
}

// isLocal is false for a file system that another machine, or a layer beneath, can change unseen.
func isLocal(dir string) bool {
	var info unix.Statfs_t
	if unix.Statfs(dir, &info) != nil {
		return false
	}
	switch uint32(info.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return true
	default:
		return false
	}
}

// drain reports whether anything has changed since it was last called, and whether later changes will be reported.
func (n *notifier) drain() (changed, alive bool) {
	for {
		size, err := unix.Read(n.descriptor, n.events[:])
		if err != nil {
			return changed, errors.Is(err, unix.EAGAIN)
		}
		changed = true
		// An event is a watch, a mask, a cookie and the length of the name that follows.
		for events := n.events[:size]; len(events) > 0; events = events[unix.SizeofInotifyEvent+binary.NativeEndian.Uint32(events[12:]):] {
			if binary.NativeEndian.Uint32(events[4:])&(unix.IN_IGNORED|unix.IN_Q_OVERFLOW) != 0 {
				return true, false
			}
		}
	}
}

func (n *notifier) close() { _ = unix.Close(n.descriptor) }
