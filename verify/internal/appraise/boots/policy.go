package boots

import (
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/bootrule"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// Policy is a policy's boot section. Goroutines may share it, and nil has no rules.
type Policy struct {
	Rules bootrule.Rules
	// Fingerprint is that of the whole policy.
	Fingerprint uint64
}

// Summary says in a few words what the section holds.
func (p *Policy) Summary() string {
	if len(p.Rules) == 1 {
		return "1 boot rule"
	}
	return fmt.Sprintf("%d boot rules", len(p.Rules))
}

// A selection is the rules for one host.
type selection struct {
	bootrule.Rules
	// id changes with the policy and with which of its rules these are. It is zero for none.
	id uint64
}

func (p *Policy) selecting(h *attest.Host) selection {
	if p == nil {
		return selection{}
	}
	return attest.Select(h, appraise.Boot, p, func() selection {
		rules := p.Rules.For(policy.Host{ID: h.ID(), Labels: h.Labels})
		if len(rules) == 0 {
			return selection{}
		}
		return selection{rules, xxhash.Sum64(fmt.Appendf(nil, "%d %q", p.Fingerprint, rules.Names())) | 1}
	})
}
