package verify

import (
	"fmt"
	"strconv"
	"time"
)

// liveness is when a host was last heard from, and what is overdue.
type liveness struct {
	lastSeen, lastQuote millis
	// waitingSince is when the host first spoke after its last good quote, or zero.
	waitingSince millis
	// deadline is the earliest time at which it becomes silent or overdue, or zero.
	deadline               millis
	fresh, silent, overdue bool
	// returned: it has spoken since it fell silent, or would have, but given no new quote.
	returned bool
}

// heard notes a message with something new in it. A repeat is no sign of life.
func (v *visit) heard() {
	h := v.host
	if h.silent && h.waitingSince != 0 {
		// It could not quote while it was away.
		h.waitingSince = v.now
	}
	// Anyone can send a message in the host's name, so one must not make an old quote pass for fresh.
	config := &v.engine.config
	h.fresh = h.fresh && !h.silent && v.now.since(h.lastQuote) <= config.MaxBeaconAge+config.AttestWithin
	h.lastSeen, h.returned, h.silent = max(h.lastSeen, v.now), h.returned || h.silent, false
	if h.waitingSince == 0 {
		h.waitingSince = v.now
	}
}

// quoted notes a quote that covers every PCR of the log. Records go on waiting if it reaches none of them.
func (j *job) quoted(progress bool) {
	h, s := j.host, j.stream
	switch {
	case s.covered():
		h.waitingSince, h.overdue = 0, false
	case progress || s.replay.Attested() == j.first-1:
		h.waitingSince, h.overdue = j.now, false
	}
}

func (v *visit) checkOverdue() bool {
	h, limit := v.host, v.engine.config.AttestWithin
	if limit == 0 || h.overdue || h.silent || h.waitingSince == 0 || v.now < h.waitingSince.add(limit) {
		return false
	}
	h.overdue = true
	if h.current == nil {
		return true
	}
	at := *v
	at.stream, at.bootID, at.now = h.current, h.current.bootID, h.waitingSince.add(limit)
	if at.stream != h.proven && !at.stream.broken() {
		at.judgeDevices(false)
	}
	// Where the cause is known, it has had its own alert.
	if s := at.stream; !s.broken() && !s.cannotAttest && !s.raised.has(quoteInvalid) {
		at.raise(finding{
			kind: unattested, record: s.replay.Attested() + 1, cause: strconv.FormatInt(int64(h.lastQuote), 10),
			message: fmt.Sprintf("The host has been sending for %s without a quote that covers its log. Run `imaflow-agent doctor` on it.", limit),
		})
	}
	return true
}

func (v *visit) checkSilent() bool {
	h, limit := v.host, v.engine.config.SilentAfter
	if limit == 0 || h.silent || h.lastSeen == 0 || v.now < h.lastSeen.add(limit) {
		return false
	}
	h.silent = true
	at := *v
	at.now = h.lastSeen.add(limit)
	if s := at.stream; s != nil && s == h.proven && s.covered() {
		// No further quote will come to end a rule's grace period.
		at.judgeDevices(true)
	}
	at.raise(finding{
		kind: hostSilent, cause: strconv.FormatInt(int64(h.lastSeen), 10),
		message: fmt.Sprintf("The host has sent nothing new for %s, so its devices may have changed unseen. Check that it is up and that its agent reaches the brokers.", limit),
	})
	return true
}

func (v *visit) setDeadline() {
	h, config := v.host, &v.engine.config
	h.deadline = 0
	if h.silent || h.lastSeen == 0 {
		return
	}
	if config.SilentAfter > 0 {
		h.deadline = h.lastSeen.add(config.SilentAfter)
	}
	if config.AttestWithin > 0 && h.waitingSince != 0 && !h.overdue {
		if due := h.waitingSince.add(config.AttestWithin); h.deadline == 0 || due < h.deadline {
			h.deadline = due
		}
	}
}

// Tick raises what the passing of time alone has caused, and reports whether the host changed.
// Every message up to now must have been applied.
func (e *Engine) Tick(h *Host, now time.Time, out Observer) bool {
	v := e.visit(h, "", toMillis(now), out)
	if h.current != nil {
		v.stream, v.bootID = h.current, h.current.bootID
	}
	changed := false
	// A host that has simply stopped gets the one alert.
	if e.config.SilentAfter == 0 || h.waitingSince.add(e.config.AttestWithin) < h.lastSeen.add(e.config.SilentAfter) {
		changed = v.checkOverdue()
	}
	changed = v.checkSilent() || changed
	deadline := h.deadline
	v.setDeadline()
	if changed = changed || deadline != h.deadline; changed {
		h.version++
	}
	return changed
}
