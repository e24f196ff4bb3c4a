package read

import (
	"fmt"
	"time"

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
type Counts struct {
	Trusted   uint64 `ch:"trusted"`
	Untrusted uint64 `ch:"untrusted"`
	Unknown   uint64 `ch:"unknown"`
}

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

func countsSQL(where string) string {
	return `SELECT countIf(trust = 'trusted') AS trusted, countIf(trust = 'untrusted') AS untrusted, countIf(trust = 'unknown') AS unknown
		FROM (SELECT ` + trustSQL + ` AS trust FROM verdicts WHERE ` + where + `)`
}

// pageSQL orders hosts and takes one page of them. Pages count from 1.
func pageSQL(page int) string {
	return fmt.Sprintf("indexOf(['untrusted', 'unknown', 'trusted'], trust), %s DESC, host LIMIT %d OFFSET %d", severityRank("worst"), PageSize, (page-1)*PageSize)
}

func worstFirstSQL(where string, page int) string {
	return "SELECT " + verdictColumns + " FROM verdicts WHERE " + where + " ORDER BY " + pageSQL(page)
}

type countedVerdict struct {
	Verdict
	Counts
}

// countedWorstFirstSQL gives each row the counts of all. Hosts that are not wanted come last, so that there is a row.
func countedWorstFirstSQL(where, wanted string, page int) string {
	return "SELECT " + verdictColumns + `, countIf(trust = 'trusted') OVER () AS trusted, countIf(trust = 'untrusted') OVER () AS untrusted,
		countIf(trust = 'unknown') OVER () AS unknown FROM verdicts WHERE ` + where + " ORDER BY NOT (" + wanted + "), " + pageSQL(page)
}
