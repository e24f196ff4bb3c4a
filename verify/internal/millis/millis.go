// Package millis is the engine's time: Unix milliseconds, the resolution of a message's timestamp.
package millis

import "time"

// Time is a moment. Zero is never.
type Time int64

// latest keeps a time that a host chose within what versions and ClickHouse can hold.
const latest Time = 1 << 43

// Of converts a time. The result is never zero.
func Of(t time.Time) Time { return min(max(Time(t.UnixMilli()), 1), latest) }

// OrNever is Of, but keeps the zero time.Time as never.
func OrNever(t time.Time) Time {
	if t.IsZero() {
		return 0
	}
	return Of(t)
}

// Add returns the time d later.
func (t Time) Add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

// Since returns how long after earlier it is.
func (t Time) Since(earlier Time) time.Duration { return time.Duration(t-earlier) * time.Millisecond }

// UTC converts back. Never becomes the zero time.Time.
func (t Time) UTC() time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(t)).UTC()
}

// Earliest returns the earlier of two times, of which either may be never.
func Earliest(a, b Time) Time {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}
