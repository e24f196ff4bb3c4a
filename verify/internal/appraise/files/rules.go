package files

import (
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/appraise/files/digestlist"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/imasig"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// Rules is a policy's files section. Goroutines may share it, and nil has no rules.
type Rules struct {
	rules []*rule
	// identity tells these rules from others without keeping them alive.
	identity *byte
}

// Summary says in a few words what the section holds.
func (rs *Rules) Summary() string {
	lists, digests, keys := make(map[*digestlist.List]bool), 0, 0
	for _, r := range rs.rules {
		keys += len(r.keys)
		for _, l := range slices.Concat(r.allow, r.deny) {
			if !lists[l] {
				lists[l], digests = true, digests+l.Len()
			}
		}
	}
	return fmt.Sprintf("%s with %s and %s", count(len(rs.rules), "file rule"), count(digests, "digest"), count(keys, "key"))
}

func count[N int | uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// maxCovered bounds how many changes a host can sleep through and still need no resend.
const maxCovered = 256

// Succeed notes which rules only allow more than their namesakes in old did. What passed under
// those need not be judged again. Call it before the rules are used.
func (rs *Rules) Succeed(old *Rules) {
	if rs == nil || old == nil {
		return
	}
	for _, r := range rs.rules {
		i := slices.IndexFunc(old.rules, func(o *rule) bool { return o.Name == r.Name })
		if i < 0 {
			continue
		}
		if o := old.rules[i]; o.version == r.version {
			r.covers = o.covers
		} else if r.passesAllOf(o) {
			r.covers = append([]uint64{o.version}, o.covers[:min(len(o.covers), maxCovered-1)]...)
		}
	}
}

func (r *rule) passesAllOf(old *rule) bool {
	if r.settings != old.settings || !coverEach(r.allow, old.allow) || !coverEach(old.deny, r.deny) {
		return false
	}
	// A deny list that lost an algorithm makes old passes blind, and a new keyring entry can
	// teach a key whose record is gone.
	if !slices.Equal(algorithms(r.deny), algorithms(old.deny)) && len(r.deny) > 0 {
		return false
	}
	if k, o := r.keylime, old.keylime; k != nil && (!k.Buffers.Covers(o.Buffers) || !k.Keyrings.Covers(o.Keyrings) || !o.Keyrings.Covers(k.Keyrings)) {
		return false
	}
	return !slices.ContainsFunc(old.keys, func(key *imasig.Key) bool { return !slices.ContainsFunc(r.keys, key.Equal) })
}

// coverEach reports whether each of the smaller lists is within one of the larger.
func coverEach(larger, smaller []*digestlist.List) bool {
	return !slices.ContainsFunc(smaller, func(small *digestlist.List) bool {
		return !slices.ContainsFunc(larger, func(large *digestlist.List) bool { return large.Covers(small) })
	})
}

func algorithms(lists []*digestlist.List) (names []string) {
	for _, l := range lists {
		names = append(names, l.Algorithms()...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// selecting returns the positions of the rules that apply to a host.
func (rs *Rules) selecting(host policy.Host) (selected []int) {
	if rs == nil {
		return nil
	}
	for i, r := range rs.rules {
		if r.Hosts.Selects(host) {
			selected = append(selected, i)
		}
	}
	return selected
}
