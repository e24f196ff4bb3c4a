package lookup

import (
	"testing"
	"time"
)

var Undoubted = undoubted

// SetClockAhead moves this machine's clock away from the server's, until the test ends.
func SetClockAhead(t *testing.T, by time.Duration) {
	now = func() time.Time { return time.Now().Add(by) }
	t.Cleanup(func() { now = time.Now })
}
