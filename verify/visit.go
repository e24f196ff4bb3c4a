package verify

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/policy"
)

// A visit is the engine at work on one host at one moment.
type visit struct {
	engine *Engine
	host   *Host
	bootID string
	// stream is nil until the message is known to belong to one.
	stream *stream
	now    millis
	out    Observer
}

func (e *Engine) visit(h *Host, bootID string, now millis, out Observer) visit {
	return visit{engine: e, host: h, bootID: bootID, now: now, out: out}
}

func (v *visit) origin() Origin {
	s := v.stream
	return Origin{Host: v.host.id, BootID: s.bootID, Generation: s.generation, Stream: s.id, Branch: s.branch, Time: v.now.time()}
}

func (v *visit) judge() *policy.Judge {
	if h := v.host; h.judgedBy != v.engine.rules {
		h.judge, h.judgedBy = v.engine.rules.ForHost(h.id), v.engine.rules
	}
	return v.host.judge
}

// A finding is an anomaly before it has been given its place.
type finding struct {
	kind kind
	// severity is the kind's own if empty.
	severity Severity
	// record is the stream's last if zero.
	record  uint64
	device  string
	message string
	details map[string]string
	// cause tells apart findings that agree in all the above.
	cause string
	// inPCR is set for a finding that rests on one record, in that PCR.
	inPCR    bool
	pcr      uint32
	attested bool
}

// key identifies a finding apart from its place in the log.
func (f *finding) key() uint64 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %q %q", f.kind, f.device, f.cause))
	return binary.BigEndian.Uint64(sum[:])
}

// A budget counts a host's anomalies of one kind and severity, so that a flood of one hides no other.
type budget struct {
	class uint8
	used  uint16
}

// spend returns how many anomalies like this one the host may still raise, this one included.
func (v *visit) spend(k kind, severity Severity) int {
	h := v.host
	if period := int64(v.now) / budgetPeriod.Milliseconds(); period > h.budgetPeriod {
		h.budgetPeriod, h.budgets = period, h.budgets[:0]
	}
	class := uint8(k)<<2 | uint8(severity.rank())
	at := slices.IndexFunc(h.budgets, func(b budget) bool { return b.class == class })
	if at < 0 {
		at, h.budgets = len(h.budgets), append(h.budgets, budget{class: class})
	}
	left := anomalyBudget - int(h.budgets[at].used)
	if left > 0 {
		h.budgets[at].used++
	}
	return left
}

func (v *visit) raise(f finding) {
	about := &kinds[f.kind]
	if f.severity == "" {
		f.severity = about.severity
	}
	left := v.spend(f.kind, f.severity)
	if left <= 0 {
		return
	}
	a := &Anomaly{
		Class: about.class, Kind: about.name, Severity: f.severity, Record: f.record, Message: f.message,
		Device: f.device, Attested: f.attested, Details: f.details, Host: v.host.id, BootID: v.bootID, Time: v.now.time(),
	}
	if a.Details == nil {
		a.Details = map[string]string{}
	}
	if s := v.stream; s != nil && f.inPCR {
		a.Stream, a.Branch, a.PCR, a.Attested = s.id, s.branch, f.pcr, f.record <= s.replay.AttestedTo(f.pcr)
	} else if s != nil && a.Record == 0 {
		a.Record = s.next - 1
	}
	// The generation is left out, so that a resent log does not raise its findings anew.
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %s %d %q %q", a.Host, a.BootID, a.Kind, a.Record, a.Device, f.cause))
	a.ID = hex.EncodeToString(sum[:16])
	if left == 1 {
		a.Message += fmt.Sprintf(" This is number %d of its kind from this host; more are left out for up to an hour.", anomalyBudget)
		a.Details["limit_reached"] = "true"
	}
	v.out.Anomaly(a)
}

// raiseOnce raises a finding unless the stream has had one of its kind.
func (v *visit) raiseOnce(f finding) {
	if v.stream.raised.first(f.kind) {
		v.raise(f)
	}
}

func fromPolicy(p *policy.Finding) finding {
	return finding{
		kind: policyKind(p.Kind), severity: Severity(p.Severity), device: p.Device, message: p.Message,
		details: map[string]string{"rule": p.Rule, "found": p.Found, "wanted": p.Wanted},
		cause:   p.Rule + "\x00" + p.Found + "\x00" + p.Wanted,
	}
}

// askForResend repeats the request for as long as the stream is broken, since one can be lost.
func (v *visit) askForResend() {
	s := v.stream
	wait := resendInterval
	if s.generation > promptGenerations {
		wait <<= min(s.generation-promptGenerations, maxResendDoubling)
		if s.nextResend == 0 {
			s.nextResend = v.now.add(wait)
		}
	}
	if v.now >= s.nextResend {
		s.nextResend = v.now.add(resendInterval)
		v.out.Resend(v.host.id, s.bootID)
	}
}
