package attest

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

// Standing is what operators have said of a host. It is not in checkpoints, and gives the same
// result however often and however late it is set.
type Standing struct {
	// Listed means that the inventory has the host, so that it is expected to report.
	Listed bool
	// Labels have their names in lower case. The map must not be changed afterwards.
	Labels map[string]string
	// EK is the fingerprint of the host's endorsement key, from the inventory or an approval, or zero.
	EK [sha256.Size]byte
	// RetiredAt is zero for a host in service.
	RetiredAt time.Time
	// UnpinnedAt is when an operator last had the host's key forgotten, or zero.
	UnpinnedAt time.Time
	Waivers    []finding.Waiver
	// Partition stands in for that of the last message until there is one.
	Partition int32
}

// Fingerprint differs between standings that can give different verdicts. It is zero if nothing has been said.
func (s *Standing) Fingerprint() (sum uint64) {
	// A sum does not depend on the order of its parts.
	add := func(parts ...string) {
		var d xxhash.Digest
		d.Reset()
		for _, part := range parts {
			_, _ = d.WriteString(part) // It never fails.
			_, _ = d.WriteString("\x00")
		}
		sum += d.Sum64()
	}
	text := func(t time.Time) string { return strconv.FormatInt(t.UnixMilli(), 10) }
	if s.Listed {
		add("listed")
	}
	if s.EK != [sha256.Size]byte{} {
		add("ek", string(s.EK[:]))
	}
	for name, value := range s.Labels {
		add("label", name, value)
	}
	if !s.RetiredAt.IsZero() || !s.UnpinnedAt.IsZero() {
		add("orders", text(s.RetiredAt), text(s.UnpinnedAt))
	}
	for i := range s.Waivers {
		w := &s.Waivers[i]
		add("waiver", w.Finding, w.Evidence, text(w.Given), text(w.Until))
	}
	return sum
}

// Outdated reports whether a Review at that time has anything new to apply.
func (e *Engine) Outdated(h *Host, now time.Time) bool {
	return h.trust.policy != e.Basis || h.trust.standing != h.standing || h.unpinAt > h.unpinned && millis.Of(now) >= h.unpinAt
}

// SetStanding replaces the host's standing. It takes effect at the next visit.
func (h *Host) SetStanding(s Standing) {
	if !maps.Equal(h.Labels, s.Labels) {
		h.selected = nil
	}
	h.Labels, h.listed, h.unpinAt = s.Labels, s.Listed, millis.OrNever(s.UnpinnedAt)
	h.standing, h.home, h.ek = s.Fingerprint(), s.Partition, s.EK
	h.Findings.Terms = finding.Terms{Waivers: s.Waivers, Retired: millis.OrNever(s.RetiredAt)}
}

// applyStanding does what the host's standing asks for as of this visit.
func (v *Visit) applyStanding() {
	h := v.Host
	// Messages from before the operator's word may be read again, and must find the key as it was.
	if h.unpinAt > h.unpinned && v.Now >= h.unpinAt {
		h.unpinned, h.pinned, h.pinnedKey, h.signerEnrolled, h.trust.vouchedUntil = h.unpinAt, nil, nil, false, 0
		v.forgetBinding()
	}
	v.applyEK()
	retired := h.Findings.Terms.Retired
	switch {
	case retired == 0:
		v.end(func(k anomaly.Kind) bool { return k == anomaly.RetiredHostReporting })
	case v.Batch != nil && v.Now > retired:
		v.Raise(anomaly.Cause{
			Kind: anomaly.RetiredHostReporting, Quiet: true, Which: strconv.FormatInt(int64(retired), 10),
			Message: "A message came from a host that has been retired. It is not trusted. Stop its agent, or put it back in service with `imaflow host approve`.",
		})
	}
	switch {
	case h.lastSeen != 0:
	case h.listed && retired == 0:
		h.expected = cmp.Or(h.expected, v.Now)
	case h.expected != 0:
		h.expected, h.silent = 0, false
		v.end(func(k anomaly.Kind) bool { return k == anomaly.HostSilent })
	}
}

// Review judges a host again under the present policy and its standing, without a message.
func (e *Engine) Review(h *Host, now time.Time, out Output) {
	v := e.visit(0, h, millis.Of(now), out)
	defer v.release()
	v.applyStanding()
	// A retired host must raise no alerts. It is reviewed again if it is put back in service.
	if v.Stream = h.proven; v.Stream != nil && h.Findings.Terms.Retired == 0 {
		v.bootID = v.Stream.bootID
		v.eachAppraiser(func(a Appraiser) { a.Review(v) })
		if v.Stream.resendWanted && v.Stream == h.current {
			v.askForResend()
		}
	}
	h.Findings.Restate()
	h.version++
	v.conclude()
}
