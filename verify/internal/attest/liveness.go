package attest

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

// liveness is when a host was last heard from, and what is overdue.
type liveness struct {
	lastSeen, lastQuote millis.Time
	// expected is when a host that has sent nothing was first known to be listed, or zero.
	expected millis.Time
	// waitingSince is when the host first spoke after its last good quote, or zero.
	waitingSince millis.Time
	// deadline is the earliest time at which it becomes silent or overdue, or a waiver or the wait for a proof ends, or zero.
	deadline               millis.Time
	fresh, silent, overdue bool
	// returned: it has spoken since it fell silent, or would have, but given no new quote.
	returned bool
}

// heard notes a message with something new in it. A repeat is no sign of life.
func (v *Visit) heard() {
	h := v.Host
	if h.silent && h.waitingSince != 0 {
		// It could not quote while it was away.
		h.waitingSince = v.Now
	}
	// Anyone can send a message in the host's name, so one must not make an old quote pass for fresh.
	config := &v.engine.config
	h.fresh = h.fresh && !h.silent && v.Now.Since(h.lastQuote) <= config.MaxBeaconAge+config.AttestWithin
	h.lastSeen, h.returned, h.silent = max(h.lastSeen, v.Now), h.returned || h.silent, false
	if h.waitingSince == 0 {
		h.waitingSince = v.Now
	}
}

// quoted notes a quote that covers every PCR of the log. Records go on waiting if it reaches none of them.
func (v *Visit) quoted(progress bool) {
	h, s := v.Host, v.Stream
	switch {
	case s.Covered():
		h.waitingSince, h.overdue = 0, false
	case progress || s.Replay.Attested() == v.Records.First-1:
		h.waitingSince, h.overdue = v.Now, false
	}
}

func (v *Visit) checkOverdue() bool {
	h, limit := v.Host, v.engine.config.AttestWithin
	if limit == 0 || h.overdue || h.silent || h.waitingSince == 0 || v.Now < h.waitingSince.Add(limit) {
		return false
	}
	h.overdue = true
	if h.current == nil {
		return true
	}
	at := v.at(h.waitingSince.Add(limit))
	at.lapsed(QuoteOverdue)
	// Where the cause is known, it has had its own alert.
	if s := at.Stream; !s.Broken() && !s.cannotAttest && !s.raised.Has(anomaly.QuoteInvalid) {
		at.Raise(anomaly.Cause{
			Kind: anomaly.Unattested, Record: s.Replay.Attested() + 1, Which: strconv.FormatInt(int64(h.lastQuote), 10),
			Message: fmt.Sprintf("The host has been sending for %s without a quote that covers its log. Run `imaflow-agent doctor` on it.", limit),
		})
	}
	return true
}

func (v *Visit) checkSilent() bool {
	h, limit := v.Host, v.engine.config.SilentAfter
	since := cmp.Or(h.lastSeen, h.expected)
	if limit == 0 || h.silent || since == 0 || v.Now < since.Add(limit) {
		return false
	}
	h.silent = true
	at := v.at(since.Add(limit))
	if at.Stream != nil {
		at.lapsed(FellSilent)
	}
	what := "The host has sent nothing new for %s, so its devices may have changed unseen."
	if h.lastSeen == 0 {
		what = "The host has been in the inventory for %s, and has never reported."
	}
	at.Raise(anomaly.Cause{
		Kind: anomaly.HostSilent, Which: strconv.FormatInt(int64(since), 10),
		Message: fmt.Sprintf(what, limit) + " Check that it is up and that its agent reaches the brokers.",
	})
	return true
}

func (v *Visit) setDeadline() {
	h, config := v.Host, &v.engine.config
	h.deadline = h.Findings.NextLapse()
	if e := h.enrolment(); e != nil {
		h.deadline = millis.Earliest(h.deadline, e.proofDue)
	}
	since := cmp.Or(h.lastSeen, h.expected)
	if h.silent || since == 0 {
		return
	}
	if config.SilentAfter > 0 {
		h.deadline = millis.Earliest(h.deadline, since.Add(config.SilentAfter))
	}
	if config.AttestWithin > 0 && h.waitingSince != 0 && !h.overdue {
		h.deadline = millis.Earliest(h.deadline, h.waitingSince.Add(config.AttestWithin))
	}
}

// Tick raises what the passing of time alone has caused, and reports whether the host changed.
// Every message up to now must have been applied.
func (e *Engine) Tick(h *Host, now time.Time, out Output) bool {
	v := e.visit(0, h, millis.Of(now), out)
	defer v.release()
	changed := false
	// A host that has simply stopped gets the one alert.
	if e.config.SilentAfter == 0 || h.waitingSince.Add(e.config.AttestWithin) < h.lastSeen.Add(e.config.SilentAfter) {
		changed = v.checkOverdue()
	}
	changed = v.checkSilent() || changed
	changed = v.checkUnproved() || changed
	changed = v.updateFindings() || changed
	deadline := h.deadline
	v.setDeadline()
	if changed = changed || deadline != h.deadline; changed {
		h.version++
		v.conclude()
	}
	return changed
}
