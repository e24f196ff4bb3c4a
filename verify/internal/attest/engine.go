package attest

import (
	"cmp"
	"time"

	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/multihash"
)

// Config sets what the core accepts and how long it waits. Its fields are documented at verify.Config.
type Config struct {
	Measurements, TrustOnFirstUse, RequireFresh, TrustPlainNonces bool
	RequireEKCertificate                                          bool
	MaxBeaconAge, AttestWithin, SilentAfter, VerdictTTL           time.Duration
}

// Engine verifies the batches of many hosts side by side. One goroutine uses it at a time.
type Engine struct {
	// Basis is the fingerprint of the policy that the appraisers have.
	Basis uint64

	config     Config
	appraisers []Appraiser

	schedule schedule
	visits   []*Visit
	hasher   multihash.Hasher
	digester digester
	extender pcr.Extender
	matcher  pcr.Matcher

	// What an Output is given lives here, so that it is not allocated.
	measurement Measurement
	watermark   Watermark
}

// NewEngine returns an engine with no state of its own: all of that is in the hosts. It calls the
// appraisers in the order given.
func NewEngine(config Config, appraisers ...Appraiser) *Engine {
	config.MaxBeaconAge = cmp.Or(config.MaxBeaconAge, defaultMaxBeaconAge)
	config.VerdictTTL = cmp.Or(config.VerdictTTL, defaultVerdictTTL)
	return &Engine{config: config, appraisers: appraisers}
}

// Round applies batches, those of each host in the order given.
func (e *Engine) Round(batches []Batch, out Output) {
	if e.schedule.abandoned() {
		e.extender.Reset()
		e.eachGatherer(Gatherer.AbandonRound)
	}
	for wave := range e.schedule.waves(batches) {
		e.wave(batches, wave, out)
	}
	e.eachGatherer(func(g Gatherer) { g.EndRound(out) })
	e.schedule.finish()
}

func (e *Engine) eachGatherer(call func(Gatherer)) {
	for _, a := range e.appraisers {
		if g, ok := a.(Gatherer); ok {
			call(g)
		}
	}
}

// wave applies batches of distinct hosts: it frames them all, hashes them all, extends every
// chain, and only then goes through each batch's quote and records.
func (e *Engine) wave(batches []Batch, indexes []int, out Output) {
	count := 0
	for _, index := range indexes {
		v := e.visitFor(count, &batches[index], out)
		switch framed := v.frame(); {
		case framed && !v.takeOffer() && !v.setAside() && v.admit():
			count++
		case v.Batch.Err != nil:
			v.reject()
			fallthrough
		case framed:
			v.conclude()
		}
	}
	visits := e.visits[:count]
	e.replay(visits)
	for _, v := range visits {
		v.inspect()
		var proof *Proof
		if v.Batch.Quote != nil {
			proof = v.Quote.judge()
		}
		v.Appraise(proof)
		if proof != nil {
			v.believe(proof)
		}
		v.followUp()
		v.conclude()
	}
	for _, v := range e.visits[:min(count+1, len(e.visits))] {
		v.release()
	}
}

// replay checks the digests of the visits' records, and extends their PCRs.
func (e *Engine) replay(visits []*Visit) {
	e.digester.reset()
	for _, v := range visits {
		e.digester.add(v)
	}
	e.digester.run(&e.hasher)
	for _, v := range visits {
		e.digester.check(v)
		if !v.Stream.gap {
			e.extender.Append(&v.Stream.Replay, v.Records.List, &v.digests.sums)
		}
	}
	e.extender.Run(&e.hasher)
}

// inspect reports what the records show by themselves, before a quote is compared with them.
func (v *Visit) inspect() {
	v.reportBadDigests()
	v.readAggregates()
}

// followUp prepares a stream and its host for their next batch.
func (v *Visit) followUp() {
	switch s := v.Stream; {
	case s.Broken():
		s.Replay.Keep(0)
	case v.Batch.Key != nil || v.Host.hasEK() || v.Host.pinned != nil || v.engine.config.TrustOnFirstUse && !s.noTPM:
		s.Replay.Keep(quoteWindow)
	default:
		s.Replay.Keep(unkeyedQuoteWindow)
	}
	if v.Stream.Broken() || v.Stream.resendWanted {
		v.askForResend()
	}
	v.checkOverdue()
}

// conclude ends a visit that has changed its host.
func (v *Visit) conclude() {
	v.updateFindings()
	v.setDeadline()
	v.askProgress()
	v.reportFindings()
}
