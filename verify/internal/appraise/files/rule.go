// Package files judges the files in an IMA log against allow lists, deny lists and signing keys.
package files

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/appraise/files/digestlist"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/imasig"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// rule is one item of a policy's files section.
type rule struct {
	policy.RuleHead
	allow, deny []*digestlist.List
	keys        []*imasig.Key
	exclude     []policy.Matcher
	// keylime is set for an imported rule, which also judges keys and other buffers.
	keylime *digestlist.File
	// restricts is false for a rule that only denies.
	restricts       bool
	allowViolations bool

	// settings stands for all that decides a verdict but the lists and keys, and version for those too.
	settings, version uint64
	// covers holds earlier versions under which nothing passed that would fail now.
	covers []uint64
}

// reason says why a record fails a rule. Users read it in the file_failures view.
type reason string

const (
	denied             reason = "denied"
	notListed          reason = "not_listed"
	digestDiffers      reason = "digest_differs"
	pathDiffers        reason = "path_differs"
	algorithmNotListed reason = "algorithm_not_listed"
	unsigned           reason = "unsigned"
	unknownKey         reason = "unknown_key"
	badSignature       reason = "bad_signature"
	violation          reason = "violation"
	noDigest           reason = "no_digest"
	bareDMEvent        reason = "dm_event_without_payload"
)

// outcome is what one rule makes of one record.
type outcome uint8

const (
	passedOver outcome = iota
	passed
	// passedBlind is a pass that the deny lists could not check.
	passedBlind
	// mayBeFile is a record that is passed over, though a file could be hiding as it.
	mayBeFile
	notAllowed
	isDenied
)

// judge decides a record. learnt holds the keys that the log has given an imported rule so far.
func (r *rule) judge(s *subject, q *digestlist.Query, learnt []*imasig.Key) outcome {
	if inAny(r.deny, q) {
		return isDenied
	}
	switch {
	case s.kind == kindFile:
	case s.kind == kindViolation && r.allowViolations:
		return passedOver
	case s.kind == kindViolation && r.restricts:
		// The PCR does not cover a violation's name, so no exclusion can apply to it.
		return notAllowed
	case s.kind == kindViolation:
		return passedBlind
	case r.keylime != nil:
		return r.judgeAsKeylime(s, q)
	case s.kind == kindBareDMEvent && r.restricts:
		return mayBeFile
	default:
		return passedOver
	}
	switch {
	case !r.restricts, inAny(r.allow, q):
	case r.keylime != nil && s.labelledBuffer && r.keylime.Buffers.Has(q):
	case r.excludes(s), s.Check(r.keys, learnt) == imasig.Valid:
	default:
		return notAllowed
	}
	if len(r.deny) > 0 && !haveAlgorithm(r.deny, s) {
		return passedBlind
	}
	return passed
}

// judgeAsKeylime decides a record that is no file.
func (r *rule) judgeAsKeylime(s *subject, q *digestlist.Query) outcome {
	switch {
	case s.kind == kindDMEvent && r.keylime.HasDMPolicy, r.ignoresKeyring(s):
		return passedOver
	case inAny(r.listsFor(s), q), r.excludes(s):
		return passed
	}
	return notAllowed
}

// listsFor returns the lists that could allow a record.
func (r *rule) listsFor(s *subject) []*digestlist.List {
	switch {
	case r.keylime == nil || s.buffer == nil:
		return r.allow
	case s.isKey():
		return []*digestlist.List{r.keylime.Keyrings}
	}
	return []*digestlist.List{r.keylime.Buffers}
}

func (s *subject) isKey() bool {
	if s.kind != kindBuffer {
		return false
	}
	key, _ := imasig.ParseDER(s.buffer)
	return key != nil
}

func (r *rule) ignoresKeyring(s *subject) bool {
	ignored := r.keylime.IgnoredKeyrings
	return (slices.Contains(ignored, "*") || slices.Contains(ignored, string(s.name))) && s.isKey()
}

// keyIn returns the key that a record loads, if the rule lists it. Keylime also learns a key
// whose keyring is merely excluded, which would let root sign anything.
func (r *rule) keyIn(s *subject, q *digestlist.Query) *imasig.Key {
	if s.kind != kindBuffer || r.keylime == nil || !r.keylime.Keyrings.Has(q) || !s.hashesToDigest() {
		return nil
	}
	if key, err := imasig.ParseDER(s.buffer); err == nil {
		return key
	}
	return nil
}

func (r *rule) excludes(s *subject) bool {
	for _, m := range r.exclude {
		if m.Accepts(s.name) {
			return true
		}
	}
	return false
}

func inAny(lists []*digestlist.List, q *digestlist.Query) bool {
	for _, l := range lists {
		if l.Has(q) {
			return true
		}
	}
	return false
}

func haveAlgorithm(lists []*digestlist.List, s *subject) bool {
	const verity = "verity:"
	for _, l := range lists {
		for _, name := range l.Algorithms() {
			if !s.Verity && name == string(s.Algorithm) || s.Verity && name == verity+string(s.Algorithm) {
				return true
			}
		}
	}
	return false
}

// explain is slower than judge, and is called only for the failures that are reported.
func (r *rule) explain(o outcome, s *subject, q *digestlist.Query, learnt []*imasig.Key) reason {
	switch {
	case o == isDenied:
		return denied
	case o == mayBeFile:
		return bareDMEvent
	case s.kind == kindViolation:
		return violation
	case s.Digest == nil:
		return noDigest
	case o == passedBlind:
		return algorithmNotListed
	}
	lists, signature := r.listsFor(s), imasig.Unsigned
	if len(r.keys)+len(learnt) > 0 {
		signature = s.Check(r.keys, learnt)
	}
	some := func(has func(*digestlist.List, *digestlist.Query) bool) bool {
		return slices.ContainsFunc(lists, func(l *digestlist.List) bool { return has(l, q) })
	}
	switch {
	case signature == imasig.Invalid, signature == imasig.Malformed:
		return badSignature
	case slices.ContainsFunc(lists, func(l *digestlist.List) bool { return len(l.Algorithms()) > 0 }) && !haveAlgorithm(lists, s):
		return algorithmNotListed
	case some((*digestlist.List).HasPath):
		return digestDiffers
	case some((*digestlist.List).HasElsewhere):
		return pathDiffers
	case signature == imasig.UnknownKey:
		return unknownKey
	case len(lists) == 0:
		return unsigned
	}
	return notListed
}

// mayLackKey reports whether a record would pass if the rule had learnt a key from records that
// it has not seen. The host is not trusted until they come again, so no alarm is needed.
func (r *rule) mayLackKey(s *subject, learnt []*imasig.Key) bool {
	return r.keylime != nil && r.keylime.Keyrings != nil && s.Check(r.keys, learnt) == imasig.UnknownKey
}
