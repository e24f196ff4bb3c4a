package livestatus

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

const (
	// settleMillis is far longer than the kernel takes from a change to its record.
	settleMillis = 1000
	// maxSuspects bounds what is remembered of a host. One confirmed disagreement is alert enough.
	maxSuspects = 256
)

// Suspect is a disagreement, and the uptime of the reading that first showed it.
type Suspect struct{ Key, Since uint64 }

// Confirm lets only those disagreements stand that an earlier reading had with the same logged
// state, because a change shows in the status before it is logged. The others become Unsettled.
// It returns the suspects to give to the next call.
func Confirm(statuses []Status, uptimeMillis uint64, earlier []Suspect) (suspects []Suspect) {
	for i := range statuses {
		s := &statuses[i]
		if s.State != Differs {
			continue
		}
		d := s.Logged
		suspect := Suspect{Key: xxhash.Sum64(fmt.Appendf(nil, "%d:%d %d", d.Major, d.Minor, d.Record)), Since: uptimeMillis}
		if at := slices.IndexFunc(earlier, func(e Suspect) bool { return e.Key == suspect.Key }); at >= 0 {
			suspect.Since = min(suspect.Since, earlier[at].Since)
		}
		if uptimeMillis-suspect.Since < settleMillis {
			s.State = Unsettled
		}
		if len(suspects) < maxSuspects {
			suspects = append(suspects, suspect)
		}
	}
	return suspects
}
