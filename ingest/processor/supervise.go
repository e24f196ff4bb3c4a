package processor

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/imaflow/imaflow/verify"
)

// A panic leaves a worker's hosts and buffers in an unknown state. So the worker starts again from
// its last commit, and treats the messages that it was handling with one more degree of care.
type care int

const (
	_ care = iota
	// alone: the message gets a round to itself, to see whether it is the cause.
	alone
	// reportOnly: the engine is told that the message is unusable.
	reportOnly
	// bypass: the engine does not see it at all.
	bypass
)

// maxStrikes is how often a host may make its worker start again before its messages are refused.
const maxStrikes = 6

var (
	errPoison      = errors.New("the message made the processor fail, which is a bug in imaflow: see the processor's log")
	errQuarantined = errors.New("this host made the processor fail repeatedly, which is a bug in imaflow: see the processor's log")
)

// suspects remembers what a worker was handling when it panicked.
type suspects struct {
	messages map[verify.Position]care
	strikes  map[string]int
}

// focus is what a worker is handling now: a round, one message or one host's state.
type focus struct {
	round   []*message
	message *message
	host    *resident
}

type panicError struct {
	value string
	stack []byte
}

func (e *panicError) Error() string { return "panic: " + e.value }

// catch turns a panic into an error when it is deferred.
func catch(err *error) {
	if value := recover(); value != nil {
		*err = &panicError{fmt.Sprint(value), debug.Stack()}
	}
}

// blame reports whether there is anything to blame, and so any point in trying again.
func (s *suspects) blame(f focus) bool {
	if len(f.round) == 1 {
		f.message = f.round[0]
	}
	switch {
	case f.message != nil:
		m := f.message
		s.messages[m.position()] = max(s.messages[m.position()], alone) + 1
		s.strikes[m.host.id]++
	case len(f.round) > 1:
		for _, m := range f.round {
			s.messages[m.position()] = alone
		}
	case f.host != nil:
		s.strikes[f.host.id] = maxStrikes
	default:
		return false
	}
	return true
}

// superviseWorker runs one worker of the session, and starts it again after a panic.
func (s *session) superviseWorker(reading, storing context.Context, index int) error {
	offsets := make(map[int32]int64)
	for i := index; i < len(s.assigned); i += s.workers {
		offsets[int32(s.assigned[i].ID)] = s.assigned[i].Offset
	}
	known := &suspects{messages: make(map[verify.Position]care), strikes: make(map[string]int)}
	for {
		w := newWorker(s, offsets, known)
		err := w.run(reading, storing)
		var panicked *panicError
		if !errors.As(err, &panicked) {
			return err
		}
		s.metrics.panics.Inc()
		s.log.Error("a worker failed; please report this", "panic", panicked.value, "stack", string(panicked.stack))
		if !known.blame(w.focus) {
			return err
		}
		for partition, mark := range w.committed {
			offsets[partition] = mark.Commit
		}
	}
}
