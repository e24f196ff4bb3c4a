package read

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// PageSize is the number of hosts in one page of a list.
const PageSize = 50

// Verdict is a host's verdict by the reader's clock.
type Verdict struct {
	Host          string            `ch:"host"`
	Verdict       string            `ch:"trust"`
	Reason        string            `ch:"why"`
	ValidUntil    time.Time         `ch:"valid_until"`
	Checked       []string          `ch:"checked"`
	Labels        map[string]string `ch:"labels"`
	WorstSeverity string            `ch:"worst"`
	OpenFindings  uint64            `ch:"open_count"`
}

// Trusted reports whether the verdict is "trusted".
func (v Verdict) Trusted() bool { return v.Verdict == string(verify.Trusted) }

// The view expires verdicts by ClickHouse's clock, which may be behind ours.
const (
	expiredSQL = `(verdict = 'trusted' AND valid_until <= ` + nowSQL + `)`
	trustSQL   = `if(` + expiredSQL + `, 'unknown', CAST(verdict AS String))`

	verdictColumns = `host, ` + trustSQL + ` AS trust,
		if(` + expiredSQL + `, 'No fresh quote has been verified in time, so the last verdict has expired.', reason) AS why,
		valid_until, checked, labels, CAST(worst_severity AS String) AS worst, toUInt64(open_findings) AS open_count`
)

// Counts are numbers of hosts, by verdict.
type Counts struct{ Trusted, Untrusted, Unknown uint64 }

// Of returns the number of hosts with that verdict, or of all for the empty one.
func (c Counts) Of(verdict string) uint64 {
	switch verify.Trust(verdict) {
	case verify.Trusted:
		return c.Trusted
	case verify.Untrusted:
		return c.Untrusted
	case verify.Unknown:
		return c.Unknown
	default:
		return c.Trusted + c.Untrusted + c.Unknown
	}
}

// A tier is the hosts of one verdict and worst severity.
type tier struct {
	Verdict string `ch:"trust"`
	Hosts   uint64 `ch:"hosts"`
	// First are its first hosts by id, as many as the page may need.
	First []string `ch:"first"`
}

func worstFirstSQL(then string) string {
	return " ORDER BY indexOf(['untrusted', 'unknown', 'trusted'], trust), " + severityRank("worst") + " DESC" + then
}

// list counts the hosts that fit a condition, and reads one page of those with the wanted verdict, or
// with any for the empty one. It passes over the fleet once, and reads whole verdicts only for the page.
func (b *batch) list(into *HostList, condition, wanted string, page int) {
	b.Go(func() error {
		tiers, err := reader.Select[tier](b.ctx, b.db, fmt.Sprintf(`SELECT %s AS trust, count() AS hosts, arraySlice(arraySort(groupArray(host)), 1, %d) AS first
			FROM verdicts WHERE %s GROUP BY trust, worst_severity AS worst`, trustSQL, page*PageSize, condition)+worstFirstSQL(""), b.params)
		if err != nil {
			return err
		}
		var ids []string
		for _, t := range tiers {
			if into.Counts.add(t); wanted == "" || wanted == t.Verdict {
				ids = append(ids, t.First...)
			}
		}
		if ids = ids[min((page-1)*PageSize, len(ids)):min(page*PageSize, len(ids))]; len(ids) == 0 {
			return nil
		}
		next := &batch{params: reader.Params{"now": b.params["now"]}}
		for i, id := range ids {
			ids[i] = next.text(id)
		}
		into.Hosts, err = reader.Select[Verdict](b.ctx, b.db,
			"SELECT "+verdictColumns+" FROM verdicts WHERE host IN ("+strings.Join(ids, ", ")+")"+worstFirstSQL(", host"), next.params)
		// A verdict may have changed between the two queries.
		into.Hosts = slices.DeleteFunc(into.Hosts, func(v Verdict) bool { return wanted != "" && v.Verdict != wanted })
		return err
	})
}

func (c *Counts) add(t tier) {
	switch verify.Trust(t.Verdict) {
	case verify.Trusted:
		c.Trusted += t.Hosts
	case verify.Untrusted:
		c.Untrusted += t.Hosts
	default:
		c.Unknown += t.Hosts
	}
}
