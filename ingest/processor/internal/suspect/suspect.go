// Package suspect finds the message that makes a worker panic, so that it costs only itself.
//
// A panic leaves a worker's hosts and buffers in an unknown state. So the worker starts again from
// its last commit, and treats the messages that it was handling with one more degree of care.
package suspect

import (
	"errors"

	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/ingest/processor/internal/round"
	"github.com/imaflow/imaflow/verify"
)

// Care is how warily a message is treated. Zero is for one that is not suspected.
type Care int

// The degrees of care.
const (
	// Alone gives the message a round to itself, to see whether it is the cause.
	Alone Care = iota + 1
	// ReportOnly tells the engine that the message is unusable.
	ReportOnly
	// Bypass does not show it to the engine at all.
	Bypass
)

// MaxStrikes is how often a host may make its worker start again before its messages are refused.
const MaxStrikes = 6

// The reasons with which such messages are rejected.
var (
	ErrPoison      = errors.New("the message made the processor fail, which is a bug in imaflow: see the processor's log")
	ErrQuarantined = errors.New("this host made the processor fail repeatedly, which is a bug in imaflow: see the processor's log")
)

// Focus is what a worker is handling now: a round, one message or one host's state.
type Focus struct {
	Round   []*round.Message
	Message *round.Message
	Host    *resident.Host
}

// List remembers what a worker was handling when it panicked.
type List struct {
	// Focus is for the worker to keep current.
	Focus Focus

	messages map[verify.Position]Care
	strikes  map[string]int
}

// NewList returns a list with no suspects.
func NewList() *List {
	return &List{messages: make(map[verify.Position]Care), strikes: make(map[string]int)}
}

// Care returns the care that a message needs.
func (l *List) Care(m *round.Message) Care { return l.messages[m.Position()] }

// Quarantined reports whether a host must be left alone.
func (l *List) Quarantined(host string) bool { return l.strikes[host] >= MaxStrikes }

// Blame suspects what is in focus. It reports whether anything was, and so any point in trying again.
func (l *List) Blame() bool {
	f := l.Focus
	l.Focus = Focus{}
	if len(f.Round) == 1 {
		f.Message = f.Round[0]
	}
	switch {
	case f.Message != nil:
		l.messages[f.Message.Position()] = max(l.Care(f.Message), Alone) + 1
		l.strikes[f.Message.Host.ID]++
	case len(f.Round) > 1:
		for _, m := range f.Round {
			l.messages[m.Position()] = Alone
		}
	case f.Host != nil:
		l.strikes[f.Host.ID] = MaxStrikes
	default:
		return false
	}
	return true
}
