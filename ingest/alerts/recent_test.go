package alerts

import (
	"encoding/binary"
	"testing"
)

func TestRecentIDsKeepTheLatestAndStayBounded(t *testing.T) {
	id := func(n int) (id alertID) {
		binary.BigEndian.PutUint64(id[:], uint64(n))
		return id
	}
	const added = 2*rememberedIDs + 1
	var set recentIDs
	for n := range added {
		set.add(id(n))
	}
	if !set.has(id(added-rememberedIDs)) || !set.has(id(added-1)) || set.has(id(0)) || set.has(id(added)) {
		t.Errorf("the set holds %d and %d ids, and not the right ones", len(set.older), len(set.newer))
	}
}
