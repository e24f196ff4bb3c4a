package worker

import (
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func TestOnlyABusyFleetsOrdinaryResultsWaitLonger(t *testing.T) {
	const many, ms = 50_000, time.Millisecond
	usual := newRhythm(0, &verify.Config{SilentAfter: 10 * time.Minute})
	for name, c := range map[string]struct{ got, want time.Duration }{
		"a large fleet":     {usual.wait(many, 0, false), 5000 * ms},
		"a small fleet":     {usual.wait(20, 0, false), 500 * ms},
		"a lull":            {usual.wait(many, time.Second, false), 500 * ms},
		"bad news":          {usual.wait(many, 0, true), 100 * ms},
		"a short verdict":   {newRhythm(0, &verify.Config{VerdictTTL: 20 * time.Second}).wait(many, 0, false), 1000 * ms},
		"a chosen interval": {newRhythm(700*ms, &verify.Config{}).wait(many, 0, false), 700 * ms},
	} {
		if c.got != c.want {
			t.Errorf("%s waits %v, want %v", name, c.got, c.want)
		}
	}
}
