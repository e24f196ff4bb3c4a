package sink

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/verify"
)

// What an operator can do, as the column `action` has it.
const (
	actionWaive   = "waive"
	actionRetire  = "retire"
	actionApprove = "approve"
	actionUnpin   = "unpin"
)

// Decisions is what operators' actions add up to. It must not be changed.
type Decisions struct {
	// Standings has RetiredAt, UnpinnedAt and Waivers for each host that an action names.
	Standings map[string]verify.Standing
	// Approved has the fingerprint of the endorsement key last approved for a host, unless it was unpinned since.
	Approved map[string][sha256.Size]byte

	// stamp changes with any row that is added, however late it arrives and whatever its time.
	stamp string
}

// Decisions returns what operators have decided. If nothing has changed since last, which may be
// nil, it returns last itself, at the cost of one small query. Without the table there are none.
func (c *ClickHouse) Decisions(ctx context.Context, last *Decisions) (*Decisions, error) {
	if !c.access.CanRead("action_rows") {
		if last == nil {
			last = new(Decisions)
		}
		return last, nil
	}
	next := last
	err := c.with(ctx, "read operators' actions", func(conn *native.Conn) error {
		stamp, err := conn.Strings(ctx, "SELECT toString((count(), sum(toUnixTimestamp64Milli(time)))) FROM action_rows")
		if err != nil || len(stamp) == 0 || last != nil && last.stamp == stamp[0] {
			return err
		}
		// A replica that lags would bring back a retired host.
		if err := c.catchUp(ctx, conn, "action_rows"); err != nil {
			return err
		}
		next, err = readDecisions(ctx, conn, stamp[0])
		return err
	})
	if err != nil {
		return last, err
	}
	return next, nil
}

func readDecisions(ctx context.Context, conn *native.Conn, stamp string) (*Decisions, error) {
	var (
		host, action, by, reason, finding, evidence, ek proto.ColStr
		given, lasts                                    proto.ColInt64
	)
	d := &Decisions{Standings: map[string]verify.Standing{}, Approved: map[string][sha256.Size]byte{}, stamp: stamp}
	// Of actions in one millisecond, an approval is taken first, so that it undoes no other.
	return d, conn.Do(ctx, ch.Query{
		Body: `SELECT host, CAST(action AS String) AS kind, if(person = '', account, person) AS who, reason, finding, evidence, ek,
				toUnixTimestamp64Milli(time) AS given, toInt64(milliseconds) AS lasts
			FROM action_rows ORDER BY host, time, kind, milliseconds DESC`,
		Result: proto.Results{
			{Name: "host", Data: &host}, {Name: "kind", Data: &action}, {Name: "who", Data: &by}, {Name: "reason", Data: &reason},
			{Name: "finding", Data: &finding}, {Name: "evidence", Data: &evidence}, {Name: "ek", Data: &ek},
			{Name: "given", Data: &given}, {Name: "lasts", Data: &lasts},
		},
		OnResult: func(context.Context, proto.Block) error {
			for i := range given {
				id, at := host.Row(i), time.UnixMilli(given[i]).UTC()
				s := d.Standings[id]
				switch action.Row(i) {
				case actionWaive:
					s.Waivers = withWaiver(s.Waivers, verify.Waiver{
						Finding: finding.Row(i), Evidence: evidence.Row(i), By: by.Row(i), Reason: reason.Row(i),
						Given: at, Until: time.UnixMilli(given[i] + lasts[i]).UTC(),
					})
				case actionRetire:
					s.RetiredAt = at
				case actionUnpin:
					s.UnpinnedAt = at
					delete(d.Approved, id)
				case actionApprove:
					s.RetiredAt = time.Time{}
					if sum, ok := parseEK(ek.Row(i)); ok {
						d.Approved[id] = sum
					}
				}
				d.Standings[id] = s
			}
			return nil
		},
	})
}

// parseEK reads the fingerprint of an endorsement key, which is never zero.
func parseEK(digits string) (ek [sha256.Size]byte, ok bool) {
	sum, err := hex.DecodeString(digits)
	if err != nil || len(sum) != len(ek) {
		return ek, false
	}
	return [sha256.Size]byte(sum), [sha256.Size]byte(sum) != ek
}

// withWaiver adds a newer waiver, in place of any for the same finding.
func withWaiver(waivers []verify.Waiver, w verify.Waiver) []verify.Waiver {
	return append(slices.DeleteFunc(waivers, func(old verify.Waiver) bool { return old.Finding == w.Finding }), w)
}
