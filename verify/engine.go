// Package verify turns IMA logs and TPM quotes into verdicts: which records are attested, what
// every device-mapper device is, and what is wrong.
//
// Use File for one saved log, and Engine for batches from many hosts. Both are deterministic,
// and neither does I/O or reads a clock.
package verify

import (
	"cmp"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// Engine verifies the batches of many hosts side by side. One goroutine uses it at a time.
type Engine struct {
	core       *attest.Engine
	appraisers streamAppraisers
	batches    []attest.Batch
	relay      relay
}

// NewEngine returns an engine with no state of its own: all of that is in the hosts.
func NewEngine(config Config) *Engine {
	e := &Engine{appraisers: newStreamAppraisers(&config)}
	e.core = attest.NewEngine(config.forCore(), e.appraisers.all()...)
	e.SetPolicy(config.Policy)
	return e
}

var builtInPolicy = &Policy{rules: policy.Default()}

// SetPolicy replaces the policy; nil means the built-in rules. Each host's live tables are
// judged again at its next quote or Review.
func (e *Engine) SetPolicy(p *Policy) {
	e.core.Basis = p.Fingerprint()
	e.appraisers.setPolicy(cmp.Or(p, builtInPolicy))
}

// Round applies batches, those of each host in the order given.
func (e *Engine) Round(batches []Batch, out Observer) {
	e.batches = slices.Grow(e.batches[:0], len(batches))[:len(batches)]
	for i := range batches {
		batches[i].forCore(&e.batches[i])
	}
	e.core.Round(e.batches, e.relay.to(out))
	for i := range batches {
		batches[i].Err, batches[i].Accepted = e.batches[i].Err, e.batches[i].Accepted
	}
	clear(e.batches)
}

// Tick raises what the passing of time alone has caused, and reports whether the host changed.
// Every message up to now must have been applied.
func (e *Engine) Tick(h *Host, now time.Time, out Observer) bool {
	return e.core.Tick(&h.core, now, e.relay.to(out))
}
