// Package boots appraises what a host booted. It has package boot bind the firmware log to the
// host's quotes and package bootrule judge it, and holds the devices to its command line.
package boots

import (
	"cmp"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
)

// Appraiser appraises the boots of hosts that keep sending. It must come before the appraiser of
// devices, which asks it for the tables on the command line.
type Appraiser struct {
	policy *Policy
	parser parser
	early  earlyDevices
	// reviseDevices is called when those tables have changed.
	reviseDevices func(*attest.Visit)
	// scratch holds a quote's values while they are compared with the last ones.
	scratch []byte

	// What follows is about the visit under way.
	state *state
	rules selection
	// offered is the batch's firmware log, or unreadable says why that is none.
	offered    sharedLog
	unreadable error
	proof      *attest.Proof
}

// New returns an appraiser with no rules.
func New(reviseDevices func(*attest.Visit)) *Appraiser {
	return &Appraiser{reviseDevices: reviseDevices}
}

// SetPolicy replaces the rules, which may be nil.
func (a *Appraiser) SetPolicy(p *Policy) { a.policy = p }

// Tag implements attest.Appraiser.
func (*Appraiser) Tag() attest.Tag { return appraise.Boot }

func (a *Appraiser) enter(v *attest.Visit) {
	a.state, a.rules = stateFor(v), a.policy.selecting(v.Host)
	a.offered, a.unreadable, a.proof = sharedLog{}, nil, nil
}

// Begin implements attest.Appraiser.
func (a *Appraiser) Begin(v *attest.Visit) bool {
	a.enter(v)
	if len(v.Batch.FirmwareLog) > 0 {
		parsed := a.parser.parse(v.Batch.FirmwareLog, v.Batch.Cmdline)
		a.offered, a.unreadable = parsed.log.withCmdline(a.state.cmdline.text()), parsed.err
	}
	return true
}

// Records implements attest.Appraiser.
func (a *Appraiser) Records(_ *attest.Visit, records attest.Records) {
	if records.First == 1 {
		a.state.sawStart, a.state.aggregate = true, aggregateOf(records)
	}
}

// Attested implements attest.Appraiser.
func (a *Appraiser) Attested(_ *attest.Visit, proof *attest.Proof) {
	a.proof = proof
	a.scratch = appendQuoted(a.scratch[:0], proof)
	if a.state.registers.update(runOf(proof), a.scratch, a.state.bound) || !a.state.quoted {
		a.state.quoted, a.state.due = true, true
	}
}

// End implements attest.Appraiser.
func (a *Appraiser) End(v *attest.Visit) {
	st := a.state
	if text := v.Batch.Cmdline; len(text) > 0 && len(text) <= boot.MaxCmdline && !a.offered.given() && string(text) != st.cmdline.text() {
		before := st.log
		st.cmdline, st.log = share(text), st.log.withCmdline(string(text))
		st.due = st.due || st.log != before
	}
	switch {
	case a.offered.given():
		a.consider(v)
	case a.unreadable != nil && (len(a.rules.Rules) == 0 || st.log.given()):
		v.RaiseOnce(ignoredLog(a.unreadable))
	case a.unreadable != nil:
		st.due = true
	}
	a.bringUpToDate(v)
	if a.proof != nil && a.proof.Fresh && !v.Host.Findings.Empty() {
		st.outliveMismatches(v, a.proof)
		a.bringUpToDate(v)
	}
	if st.quoted && (a.proof != nil || a.offered.given()) {
		a.ask(v)
	}
	a.state, a.proof = nil, nil
}

// Review implements attest.Appraiser.
func (a *Appraiser) Review(v *attest.Visit) {
	a.enter(v)
	a.bringUpToDate(v)
	a.ask(v)
	a.state = nil
}

// Lapsed says that the log is missing of a host that has never had a quote to bring it with.
func (a *Appraiser) Lapsed(v *attest.Visit, lapse attest.Lapse) {
	if lapse != attest.QuoteOverdue || v.Stream == nil || v.Host.Proven() != nil {
		return
	}
	if st, rules := stateFor(v), a.policy.selecting(v.Host); len(rules.Rules) > 0 && st.sawStart && !st.log.given() {
		c := missingLog(rules.Rules, nil)
		c.Quiet = true
		v.Raise(c)
	}
}

// Progress implements attest.Appraiser.
func (a *Appraiser) Progress(v *attest.Visit) attest.Progress {
	st, rules := stateOf(v.Stream), a.policy.selecting(v.Host)
	switch {
	case len(rules.Rules) == 0:
		return attest.NotApplicable
	case st == nil || !st.judged || st.basis != rules.id:
		return attest.Waiting
	}
	return attest.Judged
}

// consider keeps the offered log unless the one in hand shows more. Anyone can send one.
func (a *Appraiser) consider(v *attest.Visit) {
	st := a.state
	st.due, st.disputed, st.inherited = true, false, false
	hearsay := st.quoted && a.proof == nil
	if st.quoted && st.log.given() {
		offered, mismatch := st.bind(a.offered.claim())
		held, heldMismatch := st.bind(st.log.claim())
		switch {
		case heldMismatch != nil:
		case mismatch != nil:
			st.disputed = true
			c := st.mismatchCause(mismatch, hearsay)
			c.Quiet = true
			v.Raise(c)
			return
		default:
			// Two that show as much can still differ in what no quote covers, such as their order.
			if gain := cmp.Or(offered.Compare(held), len(a.rules.Judge(held))-len(a.rules.Judge(offered))); gain < 0 || gain == 0 && hearsay {
				return
			}
		}
	}
	// The same log again, with no quote, must not weaken what it showed with one.
	st.log, st.hearsay = a.offered, hearsay && (st.hearsay || st.log != a.offered)
}

// bringUpToDate judges the boot if its log, its quote or its rules have changed.
func (a *Appraiser) bringUpToDate(v *attest.Visit) {
	st, proven := a.state, v.Stream == v.Host.Proven()
	switch {
	case !st.due && st.basis == a.rules.id:
	case !st.log.given() && proven:
		a.judgeAbsence(v)
	case st.log.given() && (st.quoted || !st.inherited):
		a.judgeLog(v)
	}
}

func (a *Appraiser) judgeAbsence(v *attest.Visit) {
	st := a.state
	st.due, st.basis, st.judged = false, a.rules.id, false
	var causes []anomaly.Cause
	switch {
	case len(a.rules.Rules) == 0:
	case st.sawStart || a.unreadable != nil || st.requests.haveHadTime():
		causes = append(causes, missingLog(a.rules.Rules, a.unreadable))
	default:
		// An earlier release began this stream, and dropped any log that came with it.
		st.due = true
	}
	st.raise(v, causes)
	review{rules: a.rules.Rules, causes: causes, conclusive: true}.settle(v)
}

func (a *Appraiser) judgeLog(v *attest.Visit) {
	st, claim := a.state, a.state.log.claim()
	binding, mismatch := st.bind(claim)
	r := review{rules: a.rules.Rules, conclusive: st.quoted}
	st.due, st.basis, st.bound, st.judged, st.wantsBetter = false, a.rules.id, 0, false, false
	st.report(v, summarize(binding, st.log.events(), mismatch == nil))
	switch {
	case mismatch != nil:
		st.disputed, r.causes = true, []anomaly.Cause{st.mismatchCause(mismatch, st.hearsay)}
	case st.quoted && !st.sawStart && !binding.Attested() && len(a.rules.Rules) > 0 && st.registers.selected().Has(boot.FilePCRs):
		// Only boot_aggregate can vouch for the rest, and an earlier release did not keep it.
		v.WantResend()
	default:
		r.judge(binding)
		st.disputed = st.disputed && !st.refused
		r.matches = !st.disputed
		st.wantsBetter = r.lacksCmdline || len(r.causes) > 0 && binding.Unexplained > 0
		if st.quoted {
			a.believe(v, claim, binding)
			st.judged = !r.lacksCmdline
		} else {
			r.dropConditions()
		}
	}
	st.refused, st.hearsay = mismatch != nil, st.hearsay && mismatch != nil
	var tables shared
	if st.quoted && !st.refused {
		tables = creating(binding)
	}
	if tables != st.creating {
		st.creating = tables
		v.As(appraise.Devices, a.reviseDevices)
	}
	st.raise(v, r.causes)
	r.settle(v)
}

// believe draws what follows from a log that the quotes agree with.
func (a *Appraiser) believe(v *attest.Visit, claim boot.Claim, binding boot.Binding) {
	st := a.state
	st.bound = binding.Bound
	if explains(claim, binding, st.aggregate) {
		v.ExplainAggregate([]byte(st.aggregate))
	}
	st.roots.adopt(binding)
	if binding.Bound != 0 {
		st.log = st.log.only(func(b *boot.Boot) bool { return st.registers.hasBank(b.Bank) || b.Bank.Size() == len(st.aggregate) })
	}
}

// ask requests the firmware log for as long as another copy could help.
func (a *Appraiser) ask(v *attest.Visit) {
	st := a.state
	if !st.disputed && !st.wantsBetter && (st.log.given() || len(a.rules.Rules) == 0) {
		st.requests = requests{}
	} else if st.requests.next(v.Now) {
		if out, ok := v.Out.(Requester); ok {
			out.WantFirmwareLog(v.Host.ID(), v.Stream.BootID())
		}
	}
}
