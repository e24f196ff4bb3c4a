package alerts

import (
	"crypto/sha256"
	"fmt"
)

// rememberedIDs is the least number of latest ids whose repeats are dropped.
const rememberedIDs = 100_000

// alertID has one size however long the text it stands for.
type alertID [16]byte

func idOf(a Alert) alertID {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%q", a.Host, a.ID))
	return alertID(sum[:])
}

// recentIDs is a set that forgets its older half when it is full. Its zero value is empty.
type recentIDs struct{ older, newer map[alertID]bool }

func (s *recentIDs) has(id alertID) bool { return s.newer[id] || s.older[id] }

func (s *recentIDs) add(id alertID) {
	if s.newer == nil || len(s.newer) == rememberedIDs {
		s.older, s.newer = s.newer, map[alertID]bool{}
	}
	s.newer[id] = true
}
