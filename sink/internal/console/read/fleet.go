package read

import (
	"context"
	"fmt"
	"time"

	"github.com/imaflow/imaflow/sink/internal/reader"
)

// HostList is one page of the hosts that a filter selects, the worst first.
type HostList struct {
	Pulse
	// Counts leave out the filter's verdict, so that they show what choosing another would give.
	Counts Counts
	Hosts  []Verdict
}

// ReadHostList reads a page of the hosts that run a variant. Pages count from 1.
func ReadHostList(ctx context.Context, db *reader.DB, now time.Time, variant Variant, filter Filter, page int) (*HostList, error) {
	b, list := newBatch(ctx, db, now), new(HostList)
	c := filter.conditions(b)
	running, err := variant.condition(b)
	if err != nil {
		return nil, err
	}
	one(b, &list.Pulse, pulseSQL)
	b.list(list, where(c.search, c.labels, c.finding, running), filter.Verdict, page)
	return list, b.Wait()
}

// Fleet is a list of hosts, and the causes of their findings.
type Fleet struct {
	HostList
	// Causes leave out the filter's finding. The worst and most widespread come first.
	Causes []Cause
}

// A Cause is the findings of one kind, rule and severity.
type Cause struct {
	Kind     string `ch:"kind"`
	Rule     string `ch:"rule"`
	Severity string `ch:"severity"`
	// Hosts have it open, and WaivedHosts waived. Both are 0 for a cause that has ended.
	Hosts       uint64 `ch:"hosts"`
	WaivedHosts uint64 `ch:"waived_hosts"`
	// Device and Wanted are set if its unresolved findings agree on them.
	Device string `ch:"common_device"`
	Wanted string `ch:"common_wanted"`
	// Opened and Resolved count findings by how many seconds ago that happened. See Spans.
	Opened   map[int64]uint64 `ch:"opened_ago"`
	Resolved map[int64]uint64 `ch:"resolved_ago"`
}

// Steps is the number of equal parts that a span of time is shown in.
const Steps = 60

// Spans are the lengths of time that findings can be followed back over. An age is rounded down to
// the step of the shortest span that holds it, which divides the steps of the longer ones.
var Spans = [...]time.Duration{5 * time.Minute, time.Hour, 24 * time.Hour, 7 * 24 * time.Hour}

func roundedAgeSQL(column string) string {
	age := fmt.Sprintf("greatest(intDiv({now:Int64}, 1000) - toInt64(toUnixTimestamp(assumeNotNull(%s))), 0)", column)
	sql := "toInt64(multiIf("
	for _, span := range Spans {
		sql += fmt.Sprintf("%[1]s < %[2]d, %[1]s - %[1]s %% %[3]d, ", age, span/time.Second, span/Steps/time.Second)
	}
	return sql + fmt.Sprintf("%d))", Spans[len(Spans)-1]/time.Second)
}

func causesSQL(hosts string) string {
	common := func(column string) string {
		return fmt.Sprintf("if(minIf(%[1]s, NOT ended) = maxIf(%[1]s, NOT ended), minIf(%[1]s, NOT ended), '')", column)
	}
	return fmt.Sprintf(`SELECT kind, rule, severity,
			uniqExactIf(host, state = 'open') AS hosts, uniqExactIf(host, state = 'waived') AS waived_hosts,
			%s AS common_device, %s AS common_wanted,
			CAST(sumMap([opened_age], [toUInt64(1)]) AS Map(Int64, UInt64)) AS opened_ago,
			CAST(sumMapIf([resolved_age], [toUInt64(1)], ended) AS Map(Int64, UInt64)) AS resolved_ago
		FROM (
			SELECT host, kind, rule, severity, state, device, details['wanted'] AS wanted, state = 'resolved' AS ended,
				%s AS opened_age, %s AS resolved_age
			FROM finding_history WHERE %s
		)
		WHERE NOT ended OR resolved_age < %d
		GROUP BY kind, rule, severity
		ORDER BY hosts = 0, %s DESC, hosts DESC, kind, rule`,
		common("device"), common("wanted"), roundedAgeSQL("opened"), roundedAgeSQL("resolved"), hosts,
		Spans[len(Spans)-1]/time.Second, severityRank("severity"))
}

// ReadFleet reads the front page.
func ReadFleet(ctx context.Context, db *reader.DB, now time.Time, filter Filter, page int) (*Fleet, error) {
	b, fleet := newBatch(ctx, db, now), new(Fleet)
	c := filter.conditions(b)
	one(b, &fleet.Pulse, pulseSQL)
	b.list(&fleet.HostList, where(c.search, c.labels, c.finding), filter.Verdict, page)
	all(b, &fleet.Causes, causesSQL(where(c.search, hostIn("verdicts", and(c.labels, c.verdict)))))
	return fleet, b.Wait()
}
