// Package verify turns IMA logs and TPM quotes into verdicts: which records are attested, what
// every device-mapper device is, and what is wrong.
//
// Use File for one saved log, and Engine for batches from many hosts. Both are deterministic,
// and neither does I/O or reads a clock.
package verify

import (
	"crypto"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
	"github.com/imaflow/imaflow/verify/internal/quote"
	"github.com/imaflow/imaflow/verify/multihash"
)

// Engine verifies the batches of many hosts side by side. One goroutine uses it at a time.
type Engine struct {
	config Config
	rules  *policy.Policy
	// file is set when the engine serves a File, which judges the quote and the final state itself.
	file *File

	hasher   multihash.Hasher
	digester digester
	extender pcr.Extender
	matcher  pcr.Matcher
	devices  device.Workspace

	round *roundMark
	// following[i] is the next batch of the same host as batch i, or zero.
	following []int
	ready     []int
	jobs      []*job
	postponed []postponedDevice

	// What Observer and the policy are given lives here, so that it is not allocated.
	dm          decode.Event
	event       Event
	measurement Measurement
	state       DeviceState
	watermark   Watermark
	outcome     device.Outcome
	judged      policy.Event
	findings    []policy.Finding
}

// A roundMark tells the hosts that the present Round has met from those of any other.
type roundMark struct{ _ byte }

// A job is one batch on its way through a wave.
type job struct {
	visit
	batch *Batch
	log   decode.Batch
	// records are those not applied before, and first is the number of the first.
	records []decode.Record
	first   uint64
	facts   []facts
	// digests are those of the records' template data.
	digests pcr.Digests
	offsets [len(pcr.Hashes)]int
	hashed  Banks

	quote quote.Quote
	// key is set when the quote is well formed and that key signed it.
	key *Key
	// quoteErr is why the quote is invalid. With no key either, there was none to check it with.
	quoteErr error
	// rulesAt is the record after which the whole-host rules apply, or zero.
	rulesAt uint64
	// overtaken: that is the batch's last, because earlier batches changed devices after the quote.
	overtaken bool
}

// NewEngine returns an engine with no state of its own: all of that is in the hosts.
func NewEngine(config Config) *Engine {
	if config.MaxBeaconAge == 0 {
		config.MaxBeaconAge = defaultMaxBeaconAge
	}
	e := &Engine{config: config}
	e.devices.Limits, e.devices.DuplicatesLogged = streamLimits, config.DuplicatesLogged
	e.SetPolicy(config.Policy)
	return e
}

var builtInRules = policy.Default()

// SetPolicy replaces the policy; nil means the built-in rules. Each host's live tables are
// judged again at its next quote.
func (e *Engine) SetPolicy(p *Policy) {
	e.rules = builtInRules
	if p != nil {
		e.rules = p.rules
	}
}

// Round applies batches, those of each host in the order given.
func (e *Engine) Round(batches []Batch, out Observer) {
	e.schedule(batches)
	for done := 0; done < len(e.ready); {
		wave, size := e.ready[done:], 0
		for n, index := range wave {
			if n == waveBatches || size >= waveBytes && (n%waveStep == 0 || size >= 16*waveBytes) {
				wave = wave[:n]
				break
			}
			size += len(batches[index].Records)
		}
		e.wave(batches, wave, out)
		done += len(wave)
		for _, index := range wave {
			if next := e.following[index]; next != 0 {
				e.ready = append(e.ready, next)
			} else {
				batches[index].Host.round = nil
			}
		}
	}
	e.reportPostponed(out)
	e.ready = e.ready[:0]
}

// schedule readies each host's first batch, and chains its others behind it.
func (e *Engine) schedule(batches []Batch) {
	// A Round that panicked has left its mark on hosts.
	if e.round == nil || len(e.ready) > 0 {
		e.round, e.ready, e.postponed = new(roundMark), e.ready[:0], nil
		e.extender.Reset()
		e.devices.Reset()
	}
	e.following = append(e.following[:0], make([]int, len(batches))...)
	for i := range batches {
		h := batches[i].Host
		if h.round == e.round {
			e.following[h.lastBatch] = i
		} else {
			e.ready = append(e.ready, i)
		}
		h.round, h.lastBatch = e.round, i
	}
}

// wave applies batches of distinct hosts: it frames them all, hashes them all, extends every
// chain, and only then goes through each batch's quote and records.
func (e *Engine) wave(batches []Batch, indexes []int, out Observer) {
	count := 0
	e.digester.reset()
	for _, index := range indexes {
		if count == len(e.jobs) {
			e.jobs = append(e.jobs, new(job))
		}
		j, b := e.jobs[count], &batches[index]
		j.visit, j.batch = e.visit(b.Host, b.BootID, toMillis(b.Time), out), b
		if j.admit() {
			e.digester.add(j)
			count++
		}
	}
	jobs := e.jobs[:count]
	e.digester.run(&e.hasher)
	for _, j := range jobs {
		e.digester.check(j)
		if !j.stream.gap {
			e.extender.Append(&j.stream.replay, j.records, &j.digests)
		}
	}
	e.extender.Run(&e.hasher)
	for _, j := range jobs {
		j.apply()
	}
	for _, j := range e.jobs[:min(count+1, len(e.jobs))] {
		j.release()
	}
}

// apply runs once the job's digests are known and its chains extended.
func (j *job) apply() {
	e, s := j.engine, j.stream
	e.devices.Listener = j
	j.reportBadDigests()
	j.readAggregates()
	if j.batch.Quote != nil {
		j.judgeQuote()
	} else if e.file != nil {
		j.rulesAt = e.file.matchEvidence(s)
	}
	j.applyRecords()
	j.reportDevices()

	switch {
	case e.file != nil:
		return
	case s.broken():
		s.replay.Keep(0)
		j.askForResend()
	case j.batch.Key != nil || j.host.pinned != nil || e.config.TrustOnFirstUse && !s.noTPM:
		s.replay.Keep(quoteWindow)
	default:
		s.replay.Keep(unkeyedQuoteWindow)
	}
	j.checkOverdue()
	j.setDeadline()
}

// maxIdleRecords is the largest batch whose buffers an idle job keeps.
const maxIdleRecords = 1 << 14

func (j *job) release() {
	if cap(j.log.Records) > maxIdleRecords {
		*j = job{}
	}
	j.visit, j.batch = visit{}, nil
}

// defaultBanks are replayed for a host that names none.
var defaultBanks = Banks(0).With(crypto.SHA256)
