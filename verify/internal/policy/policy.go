// Package policy judges device-mapper events and device state against built-in rules, a YAML
// policy or a Keylime dm_policy.
package policy

import (
	"fmt"
	"sync"

	"github.com/cespare/xxhash/v2"
)

// Policy is a parsed policy. Goroutines may share one.
type Policy struct {
	builtins    [len(builtinChecks)]builtin
	rules       []*rule
	keylime     *keylimePolicy
	learner     *Learner
	fingerprint uint64
	// selectors holds the host selectors of every section.
	selectors []Hosts
	warnings  []string

	// everyHost is the one judge of a policy that selects no hosts.
	everyHost *Judge
	// judges holds a judge for each set of host selectors that some host has matched.
	judges sync.Map
}

// Default returns the policy that has the built-in rules only.
func Default() *Policy { return defaultPolicy() }

var defaultPolicy = sync.OnceValue(func() *Policy { return newPolicy().seal() })

func newPolicy() *Policy {
	p := new(Policy)
	for i := range p.builtins {
		p.builtins[i] = builtin{check: &builtinChecks[i], minKeyBits: defaultMinKeyBits}
	}
	return p
}

func (p *Policy) seal() *Policy {
	if len(p.selection(Host{})) == 0 {
		p.everyHost = p.newJudge(Host{})
	}
	return p
}

// Fingerprint differs between policies whose text differs. It is zero for Default.
func (p *Policy) Fingerprint() uint64 { return p.fingerprint }

// Summary says in one line what the policy holds.
func (p *Policy) Summary() string {
	on := 0
	for i := range p.builtins {
		if !p.builtins[i].off {
			on++
		}
	}
	rules := count(len(p.rules), "rule")
	if p.keylime != nil {
		rules = "Keylime dm_policy with " + count(len(p.keylime.rules), "rule")
	}
	return fmt.Sprintf("%s; %d of %d built-in rules on", rules, on, len(p.builtins))
}

// SameForAll reports whether every host has the same device rules.
func (p *Policy) SameForAll() bool { return p.everyHost != nil }

// ForHost is For, for a host without labels.
func (p *Policy) ForHost(id string) *Judge { return p.For(Host{ID: id}) }

// For returns the device rules that apply to a host. Hosts with the same rules share a Judge.
func (p *Policy) For(host Host) *Judge {
	if p.everyHost != nil {
		return p.everyHost
	}
	key := string(p.selection(host))
	judge, ok := p.judges.Load(key)
	if !ok {
		judge, _ = p.judges.LoadOrStore(key, p.newJudge(host))
	}
	return judge.(*Judge)
}

// selection has a bit for each host selector in the policy, set where it matches.
func (p *Policy) selection(host Host) []byte {
	var bits []byte
	n := 0
	add := func(hosts Hosts) {
		if hosts.All() {
			return
		}
		if n%8 == 0 {
			bits = append(bits, 0)
		}
		if hosts.Selects(host) {
			bits[n/8] |= 1 << (n % 8)
		}
		n++
	}
	for i := range p.builtins {
		for _, e := range p.builtins[i].exempt {
			add(e.hosts)
		}
	}
	for _, r := range p.rules {
		add(r.hosts)
	}
	return bits
}

func (p *Policy) newJudge(host Host) *Judge {
	j := &Judge{keylime: p.keylime, learner: p.learner, stateRules: p.keylime.hasStateRules()}
	if j.fingerprint = p.fingerprint; len(p.LabelNames()) > 0 {
		// A host's labels can change, unlike its id.
		j.fingerprint ^= xxhash.Sum64(p.selection(host)) &^ 1
	}
	for _, b := range p.builtins {
		if b.off {
			continue
		}
		all := b.exempt
		b.exempt = nil
		for _, e := range all {
			if e.hosts.Selects(host) {
				b.exempt = append(b.exempt, e)
			}
		}
		j.builtins = append(j.builtins, b)
	}
	for _, r := range p.rules {
		if r.hosts.Selects(host) {
			j.rules = append(j.rules, r)
			j.stateRules = j.stateRules || r.required || r.restsOn != 0
		}
	}
	return j
}
