package bootrule

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A Breach is one component of a boot that one rule does not allow.
type Breach struct {
	Rule string
	// Severity is empty where the rule states none.
	Severity string
	// Component is the rule's key for what differs.
	Component     string
	Found, Wanted string
	// Message quotes all text from the host.
	Message string
	// NeedsCmdline means that nothing is known to be wrong: the host has yet to give its command line.
	NeedsCmdline bool
	// Unproven means the same of a quote that does not select what the rule needs.
	Unproven bool
}

const adviceUpdate = "If that was meant, add it to the rule beside the old value. If not, investigate the host."

// A judgement is one rule at work on one boot.
type judgement struct {
	boot.Binding
	rule     *Rule
	breaches []Breach
}

func (j *judgement) run() {
	r := j.rule
	if r.secureBoot != nil {
		j.checkSecureBoot(*r.secureBoot)
	}
	if r.cmdline.Given() {
		j.checkCmdline(r.cmdline)
	}
	for _, c := range components {
		if allowed := r.allowed[c.key]; allowed != nil {
			j.checkComponent(c, allowed)
		}
	}
	if r.revoked != nil {
		j.checkRevoked(r.revoked)
	}
	if r.allowed[keyKernel] != nil || r.allowed[keyInitrd] != nil || r.loaderFiles != nil {
		j.checkFiles()
	}
	if r.keylime != nil {
		r.keylime.judge(j)
	}
}

// report notes a breach. what completes the sentence "The host ...".
func (j *judgement) report(key, what, found, wanted, advice string) {
	j.breaches = append(j.breaches, Breach{
		Rule: j.rule.name, Severity: j.rule.severity, Component: key, Found: found, Wanted: wanted,
		Message: fmt.Sprintf("The host %s; rule %q wants %s. %s", what, j.rule.name, wanted, advice),
	})
}

// isBound reports whether a quote proves the registers. If not, that is a breach, but only one for each rule.
func (j *judgement) isBound(key string, restsOn boot.PCRs) bool {
	if j.Bound.Has(restsOn) {
		return true
	}
	if !slices.ContainsFunc(j.breaches, func(b Breach) bool { return b.Unproven }) {
		missing := restsOn &^ j.Bound
		j.report(key, fmt.Sprintf("has not proven its %s, because the quote does not confirm the firmware log in %s", key, missing),
			"not proven", missing.String()+" quoted", "Quote PCRs 0-14 in a bank that the firmware log has. If they are quoted, something has extended them since the boot.")
		j.breaches[len(j.breaches)-1].Unproven = true
	}
	return false
}

func (j *judgement) checkSecureBoot(wanted bool) {
	state := map[bool]string{true: "on", false: "off"}
	if j.isBound(keySecureBoot, boot.SecureBootPCRs) && j.SecureBoot != wanted {
		j.report(keySecureBoot, "booted with Secure Boot "+state[j.SecureBoot], state[j.SecureBoot], state[wanted],
			"Check the firmware's settings, and that shim's validation is not disabled.")
	}
}

// A textMatcher is what a rule wants of a command line.
type textMatcher interface {
	Accepts([]byte) bool
	String() string
}

// checkCmdline judges every command line that was measured, since root can add a good one after the real one.
func (j *judgement) checkCmdline(wanted textMatcher) {
	const unknown = "not known"
	switch {
	case j.NeedsCmdline:
		j.report(keyCmdline, "has given no command line that hashes to the digest in its firmware log", unknown, wanted.String(),
			"Give its /proc/cmdline too.")
		j.breaches[len(j.breaches)-1].NeedsCmdline = true
	case len(j.Cmdlines) == 0:
		j.report(keyCmdline, "has a firmware log that does not vouch for any kernel command line", unknown, wanted.String(),
			"Use a boot loader that measures it. If the host has one, its log was changed.")
	case !j.ProvesCmdline():
		j.isBound(keyCmdline, boot.FilePCRs|boot.SectionPCRs|boot.ExtensionPCRs)
	default:
		if at := slices.IndexFunc(j.Cmdlines, func(text string) bool { return !wanted.Accepts([]byte(text)) }); at >= 0 {
			j.report(keyCmdline, "booted with the kernel command line "+strconv.Quote(j.Cmdlines[at]), j.Cmdlines[at], wanted.String(), adviceUpdate)
		}
	}
}

func (j *judgement) checkComponent(c component, allowed *digestSet) {
	if j.isBound(c.key, c.restsOn) {
		j.checkDigests(c.key, c.noun, c.digests(j.Boot), allowed)
	}
}

func (j *judgement) checkDigests(key, noun string, found []boot.Digest, allowed *digestSet) {
	if len(found) == 0 && !allowed.optional {
		j.report(key, "has no "+noun+" in its firmware log", none, allowed.String(), adviceUpdate)
	}
	strange := newDigestSet(slices.DeleteFunc(slices.Clone(found), func(d boot.Digest) bool { return allowed.has[d] })...).list
	if len(strange) == 0 {
		return
	}
	// The message shows what the strange digests replace, and not those that were also found.
	replaced := newDigestSet(slices.DeleteFunc(slices.Clone(allowed.list), func(d boot.Digest) bool { return slices.Contains(found, d) })...)
	wanted, advice := allowed.String(), adviceUpdate
	if len(replaced.list) > 0 {
		wanted = replaced.String()
	}
	if len(allowed.list) > 0 && !slices.ContainsFunc(allowed.list, func(d boot.Digest) bool { return len(d) == len(strange[0]) }) {
		advice = fmt.Sprintf("The rule has no digests in %s, the bank that this boot is known by.", pcr.Name(j.Bank))
	}
	j.report(key, "booted with "+noun+j.sectionNames(key, strange)+" "+describe(strange, " and "), describe(strange, ", "), wanted, advice)
}

func (j *judgement) sectionNames(key string, digests []boot.Digest) string {
	var names []string
	for _, s := range j.Sections {
		if key == sections.key && s.Name != "" && slices.Contains(digests, s.Digest) && !slices.Contains(names, s.Name) {
			names = append(names, s.Name)
		}
	}
	if names == nil {
		return ""
	}
	return " (" + strings.Join(names, ", ") + ")"
}

func (j *judgement) checkRevoked(required []boot.Digest) {
	if !j.isBound(keyDBX, boot.SecureBootPCRs) {
		return
	}
	if missing := slices.DeleteFunc(slices.Clone(required), j.Revokes); len(missing) > 0 {
		found := fmt.Sprintf("%d of %d entries", len(required)-len(missing), len(required))
		j.report(keyDBX, "has a Secure Boot revocation list (dbx) with only "+found, found, describe(missing, " and "), "Update the host's dbx.")
	}
}

// checkFiles judges PCR 9, in which nothing but their order says which files are the kernel and the initrds.
func (j *judgement) checkFiles() {
	kernels, initrds := j.rule.allowed[keyKernel], j.rule.allowed[keyInitrd]
	if !j.isBound(keyKernel+" and "+keyInitrd, boot.FilePCRs) {
		return
	}
	var kernel []boot.Digest
	rest := j.Files
	if j.GRUB.LoadedKernel {
		at, ok := j.placeKernel()
		if !ok {
			return
		}
		end := min(at+1, len(rest))
		kernel, rest = rest[min(at, end):end], rest[end:]
	} else if d, _ := j.KernelAndInitrds(j.Bound); d != "" {
		kernel = []boot.Digest{d}
	}
	if kernels != nil {
		j.checkDigests(keyKernel, "kernel", kernel, kernels)
	}
	if initrds != nil {
		j.checkDigests(keyInitrd, "initrd", rest, initrds)
	}
}

// placeKernel returns where in Files GRUB's kernel is, or reports why that cannot be told.
func (j *judgement) placeKernel() (at int, ok bool) {
	if j.rule.loaderFiles != nil {
		return j.skipLoaderFiles()
	}
	// Whatever follows the first kernel that the rule knows is judged, whatever the log's order says.
	at = j.GRUB.KernelAt
	if kernels := j.rule.allowed[keyKernel]; kernels != nil {
		if first := slices.IndexFunc(j.Files, func(d boot.Digest) bool { return kernels.has[d] }); first >= 0 {
			at = min(at, first)
		}
	}
	if at == 0 || placesKernel(j.Boot, at) {
		return at, true
	}
	j.report(keyLoaderFiles, "booted through GRUB in a way that leaves open which of the files it read was the kernel",
		describe(j.Files, ", "), "Secure Boot, or "+keyLoaderFiles, "List the files that GRUB reads first under loader_files, as imaflow policy learn does.")
	return 0, false
}

// placesKernel reports whether the kernel cannot be an earlier file than the one at a place. A
// kernel that shim measured adds nothing to PCR 9 unseen, so the commands account for the last files.
func placesKernel(b *boot.Boot, at int) bool {
	return b.KernelInApplications() && countsLastFiles(b, at)
}

// countsLastFiles reports whether all that GRUB can have read after the kernel follows a place in Files.
func countsLastFiles(b *boot.Boot, at int) bool {
	return !b.GRUB.ReadsLate && len(b.Files)-at > b.GRUB.Initrds
}

// environment stands in loader_files for grubenv, which GRUB and the system rewrite at every boot.
const environment = "grubenv"

// skipLoaderFiles returns the length of the longest sequence that Files starts with.
func (j *judgement) skipLoaderFiles() (length int, ok bool) {
	length, furthest, wanted := -1, -1, boot.Digest("")
	for _, sequence := range j.rule.loaderFiles {
		switch at := j.firstDifference(sequence); {
		case at == len(sequence):
			length = max(length, at)
		case at > furthest:
			furthest, wanted = at, sequence[at]
		}
	}
	if length >= 0 {
		return length, true
	}
	found := describe(j.Files[furthest:min(furthest+1, len(j.Files))], "")
	j.report(keyLoaderFiles, fmt.Sprintf("booted with %s as file %d of those that GRUB reads before the kernel", found, furthest+1),
		found, cmp.Or(wanted.String(), environment), adviceUpdate)
	return 0, false
}

// firstDifference lets any digest stand for grubenv, but only as often as GRUB's commands show it was read.
func (j *judgement) firstDifference(sequence []boot.Digest) int {
	reads := j.GRUB.EnvironmentReads
	for i, wanted := range sequence {
		if wanted == environment {
			reads--
		}
		if i == len(j.Files) || reads < 0 || wanted != environment && wanted != j.Files[i] {
			return i
		}
	}
	return len(sequence)
}
