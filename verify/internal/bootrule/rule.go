// Package bootrule judges a boot by the boot section of a policy, and learns such rules from good boots.
package bootrule

import (
	"fmt"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// Rules is the boot section of a policy.
type Rules []*Rule

// For returns the rules that select a host.
func (rules Rules) For(host policy.Host) (selected Rules) {
	for _, r := range rules {
		if r.hosts.Selects(host) {
			selected = append(selected, r)
		}
	}
	return selected
}

// Names returns the rules' names.
func (rules Rules) Names() []string {
	names := make([]string, len(rules))
	for i, r := range rules {
		names[i] = r.name
	}
	return names
}

// Judge returns each way in which a boot breaks the rules.
func (rules Rules) Judge(b boot.Binding) (breaches []Breach) {
	for _, r := range rules {
		j := judgement{rule: r, Binding: b}
		j.run()
		breaches = append(breaches, j.breaches...)
	}
	return breaches
}

// A Rule says what some hosts may boot. Whatever it leaves out is not judged.
type Rule struct {
	name, severity string
	hosts          policy.Hosts

	secureBoot *bool
	cmdline    policy.Matcher
	// allowed holds the rule's lists by their keys.
	allowed map[string]*digestSet
	// revoked must all be in dbx.
	revoked []boot.Digest
	// loaderFiles are the sequences of files that GRUB may read before the kernel.
	loaderFiles [][]boot.Digest
	keylime     *referenceState
}

// The keys of a rule that are not in components.
const (
	keySecureBoot  = "secure_boot"
	keyCmdline     = "cmdline"
	keyKernel      = "kernel"
	keyInitrd      = "initrd"
	keyLoaderFiles = "loader_files"
	keyDBX         = "dbx"
	keyKeylime     = "keylime"
)

// A component is a part of the boot whose every digest must be in a rule's list.
type component struct {
	key, noun string
	restsOn   boot.PCRs
	digests   func(*boot.Boot) []boot.Digest
}

var (
	firmware = component{"firmware", "firmware", boot.FirmwarePCRs, func(b *boot.Boot) []boot.Digest { return slices.Concat(b.Firmware, b.Drivers) }}
	pk       = component{"pk", "Secure Boot platform key", boot.SecureBootPCRs, func(b *boot.Boot) []boot.Digest { return b.PK }}
	kek      = component{"kek", "Secure Boot key exchange key", boot.SecureBootPCRs, func(b *boot.Boot) []boot.Digest { return b.KEK }}
	db       = component{"db", "Secure Boot db entry", boot.SecureBootPCRs, func(b *boot.Boot) []boot.Digest { return b.DB }}
	mok      = component{"mok", "MOK list", boot.MOKPCRs, func(b *boot.Boot) []boot.Digest { return b.MOK }}

	applications  = component{"applications", "boot application", boot.ApplicationPCRs, func(b *boot.Boot) []boot.Digest { return b.Applications }}
	sections      = component{"sections", "unified image section", boot.SectionPCRs, sectionDigests}
	extensions    = component{"extensions", "unified image extension", boot.ExtensionPCRs, func(b *boot.Boot) []boot.Digest { return b.Extensions }}
	cmdlineDigest = component{"cmdline_digest", "command line digest", boot.FilePCRs, cmdlineDigests}

	components = []component{firmware, pk, kek, db, mok, applications, sections, extensions, cmdlineDigest}
)

func sectionDigests(b *boot.Boot) (digests []boot.Digest) {
	for _, s := range b.Sections {
		digests = append(digests, s.Digest)
	}
	return digests
}

func cmdlineDigests(b *boot.Boot) []boot.Digest {
	if b.CmdlineDigest == "" {
		return nil
	}
	return []boot.Digest{b.CmdlineDigest}
}

// none stands in a list for a boot that lacks the component.
const none = "none"

// A digestSet is what a rule allows of one component.
type digestSet struct {
	list []boot.Digest
	has  map[boot.Digest]bool
	// optional lets a boot have no such component.
	optional bool
}

func newDigestSet(digests ...boot.Digest) *digestSet {
	s := &digestSet{has: make(map[boot.Digest]bool)}
	s.add(digests...)
	return s
}

func (s *digestSet) add(digests ...boot.Digest) {
	for _, d := range digests {
		if !s.has[d] {
			s.list, s.has[d] = append(s.list, d), true
		}
	}
}

func (s *digestSet) String() string {
	if s.optional && len(s.list) > 0 {
		return describe(s.list, " or ") + " or " + none
	}
	return describe(s.list, " or ")
}

// describe keeps a message short however long the list is.
func describe(digests []boot.Digest, separator string) string {
	const shown = 4
	if len(digests) == 0 {
		return none
	}
	var texts []string
	for _, d := range digests[:min(len(digests), shown)] {
		texts = append(texts, d.String())
	}
	if more := len(digests) - shown; more > 0 {
		texts = append(texts, fmt.Sprintf("%d more", more))
	}
	return strings.Join(texts, separator)
}
