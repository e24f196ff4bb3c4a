// Package announce decides when a host's verdict goes to the verdict topic, and watches that topic
// for a verdict that has overtaken a newer one.
package announce

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/verify"
)

// A Memo is what was last published of a host. Its zero value knows nothing.
type Memo struct {
	digest uint64
	// until is that verdict's ValidUntil, and renewAt the middle of its life, in Unix milliseconds.
	until, renewAt int64
}

// Known reports whether anything has been published.
func (m *Memo) Known() bool { return m.digest != 0 }

// Due reports whether a verdict is to be published now, and if so remembers it. One that only holds
// for longer waits until half the life of the last is over.
func (m *Memo) Due(v *verify.Verdict, now time.Time) bool {
	digest, until, at := v.Digest(), v.ValidUntil.UnixMilli(), now.UnixMilli()
	if digest == m.digest && (until == m.until || until > m.until && at < m.renewAt) {
		return false
	}
	*m = Memo{digest: digest, until: until, renewAt: at + (until-at)/2}
	return true
}

// Behind reports whether the verdict holds for longer than the published one, and if so
// when it must be published if no message of the host has caused that before.
func (m *Memo) Behind(v *verify.Verdict) (latest time.Time, behind bool) {
	return m.Latest(), v.ValidUntil.UnixMilli() > m.until
}

// Latest is when three quarters of the published verdict's life are over.
func (m *Memo) Latest() time.Time { return time.UnixMilli(m.renewAt + (m.until-m.renewAt)/2) }

// A Switch turns the topic off for a processor that may not use it. Any goroutine may use it.
type Switch struct {
	Topic string
	Log   *slog.Logger
	// Gauge is set to 0 when it is turned off.
	Gauge interface{ Set(float64) }

	off atomic.Bool
}

// On reports whether verdicts are being published.
func (s *Switch) On() bool { return !s.off.Load() }

// TurnOff ends publishing, and says why the first time.
func (s *Switch) TurnOff(reason error) {
	if s.off.CompareAndSwap(false, true) {
		s.Gauge.Set(0)
		s.Log.Warn("going on without the topic of verdicts: run deploy/kafka/create-topics and grant-acls again, then restart",
			"topic", s.Topic, "lacks", reason)
	}
}

// Silence ends publishing for a reason that has been reported elsewhere.
func (s *Switch) Silence() {
	s.off.Store(true)
	s.Gauge.Set(0)
}

// Denied reports whether an error says that this user may not use the topic.
func Denied(err error) bool { return errors.Is(err, kafka.TopicAuthorizationFailed) }
