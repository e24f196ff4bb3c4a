package verify

import (
	"io"

	"github.com/imaflow/imaflow/verify/internal/appraise/boots"
	"github.com/imaflow/imaflow/verify/internal/appraise/files"
	"github.com/imaflow/imaflow/verify/internal/bootrule"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// Policy is a set of rules for hosts. It is safe for concurrent use.
type Policy struct {
	rules *policy.Policy
	boots *boots.Policy
	files *files.Rules
}

// ParsePolicy reads a YAML policy, or a Keylime dm_policy, bare or inside its runtime policy.
// A policy that names other files needs ParsePolicyFiles.
func ParsePolicy(data []byte) (*Policy, error) { return ParsePolicyFiles(data, nil) }

// ParsePolicyFiles is ParsePolicy for a policy that may name lists, keys and other files. It calls
// open with each name as the policy gives it; a relative one is meant from the policy's directory.
func ParsePolicyFiles(data []byte, open func(name string) (io.ReadCloser, error)) (*Policy, error) {
	p := new(Policy)
	var err error
	if p.rules, err = policy.ParseWith(data, open, p.sections()...); err != nil {
		return nil, err
	}
	if p.boots != nil {
		p.boots.Fingerprint = p.Fingerprint()
	}
	return p, nil
}

// sections lists the top-level keys that are not about devices. Each stores its rules in p.
func (p *Policy) sections() []policy.Section {
	return []policy.Section{
		{Key: bootrule.Section, Parse: func(r *policy.Reader, n *policy.Node) { p.boots = &boots.Policy{Rules: bootrule.Parse(r, n)} }},
		{Key: "files", Parse: func(r *policy.Reader, n *policy.Node) { p.files = files.Parse(r, n) }},
	}
}

// String says in one line what the policy holds.
func (p *Policy) String() string {
	summary := p.rules.Summary()
	if p.boots != nil {
		summary += "; " + p.boots.Summary()
	}
	if p.files != nil {
		summary += "; " + p.files.Summary()
	}
	return summary
}

// Warnings returns what is valid in the policy but probably not meant, such as a selector that
// can match nothing. Each names a line.
func (p *Policy) Warnings() []string { return p.rules.Warnings() }

// Succeed tells a policy, before its first use, which one it replaces. Where a file rule only
// allows more than before, hosts then need not send their logs again.
func (p *Policy) Succeed(old *Policy) { p.files.Succeed(old.files) }

// SelectsHosts reports whether a verdict can depend on the host's id.
func (p *Policy) SelectsHosts() bool { return p.rules.SelectsHosts() }

// Labels returns the names of the inventory labels that rules select by, in lower case.
func (p *Policy) Labels() []string { return p.rules.LabelNames() }

// Fingerprint differs between policies whose text or named files differ. It is zero for nil.
func (p *Policy) Fingerprint() uint64 {
	if p == nil {
		return 0
	}
	return p.rules.Fingerprint()
}
