package keydir

import (
	"io/fs"
	"os"
	"sync"
	"time"
)

// distrustAfter is how long a file is taken to be as it was because no change was reported. The
// kernel does not report a write through a hard link that was made later, or a mount over a file.
const distrustAfter = 10 * time.Minute

// Watch spares a steady fleet the look-up for each message, where the kernel reports a directory's
// changes. Elsewhere it does what Dir does. It is safe for concurrent use.
type Watch struct {
	dir Dir

	mu sync.Mutex
	// changes is nil while the directory is not watched.
	changes *notifier
	watched fs.FileInfo
	polled  time.Time
	// epoch rises with every change in the directory.
	epoch uint64
}

// Watch returns a watch on the directory, which must be closed.
func (d Dir) Watch() *Watch { return &Watch{dir: d} }

// Refresh is Dir.Refresh, and sees a change as soon as that does.
func (w *Watch) Refresh(e *Enrolment, host string, now time.Time) (newError bool) {
	if w.dir == "" {
		return false
	}
	// The epoch is taken before the look, so that no change can fall between them.
	epoch := w.currentEpoch(now, e.epoch != 0 && e.Key == nil)
	if epoch != 0 && epoch == e.epoch && now.Sub(e.checked) < distrustAfter {
		return false
	}
	if epoch != 0 && e.epoch != 0 {
		e.checked = time.Time{}
	}
	checked := e.checked
	newError = w.dir.Refresh(e, host, now)
	if e.epoch = 0; e.checked != checked && e.Err == nil && e.inPlace(host) {
		e.epoch = epoch
	}
	return newError
}

// currentEpoch returns zero if the directory is not watched. Unless exact, it may be out of date by recheckAfter.
func (w *Watch) currentEpoch(now time.Time, exact bool) uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now.Sub(w.polled) >= recheckAfter {
		w.polled, exact = now, true
		w.follow()
	}
	if w.changes == nil {
		return 0
	}
	if exact {
		changed, alive := w.changes.drain()
		if changed {
			w.epoch++
		}
		if !alive {
			w.stop()
			return 0
		}
	}
	return w.epoch
}

// follow moves the watch to whatever directory the path now leads to.
func (w *Watch) follow() {
	info, err := os.Stat(string(w.dir))
	if err == nil && w.changes != nil && os.SameFile(info, w.watched) {
		return
	}
	if w.stop(); err == nil {
		w.changes, w.watched = newNotifier(string(w.dir)), info
		w.epoch++
	}
}

func (w *Watch) stop() {
	if w.changes != nil {
		w.changes.close()
		w.changes = nil
	}
}

// Close must follow the last Refresh.
func (w *Watch) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stop()
}
