package attest

// A selection is a *selected of one appraiser's types.
type selection interface{ tag() Tag }

type selected[P comparable, R any] struct {
	owner  Tag
	policy P
	rules  R
}

func (s *selected[P, R]) tag() Tag { return s.owner }

// Select returns the rules of a policy that apply to a host. It calls choose only when the policy
// or the host's labels have changed since the appraiser last asked.
func Select[P comparable, R any](h *Host, tag Tag, policy P, choose func() R) R {
	for _, item := range h.selected {
		if item.tag() == tag {
			s := item.(*selected[P, R])
			if s.policy != policy {
				s.policy, s.rules = policy, choose()
			}
			return s.rules
		}
	}
	s := &selected[P, R]{tag, policy, choose()}
	h.selected = append(h.selected, s)
	return s.rules
}
