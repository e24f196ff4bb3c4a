// Package lookup reads verdicts for the API and for `imaflow status`, so that the two cannot disagree.
// It reads the view verdicts, and holds each one to this machine's clock as well as the server's.
package lookup

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// formatVersion is that of a verdict's JSON.
const formatVersion = 1

// The driver reads arrays and maps by reflection, which would take most of a large fleet's time.
const selectVerdicts = `SELECT host, boot_id, verdict, toUnixTimestamp64Milli(valid_until), reason,
	arrayStringConcat(checked, ','), toJSONString(labels), key_source, findings FROM verdicts WHERE `

var worstFirst = []verify.Trust{verify.Untrusted, verify.Unknown, verify.Trusted}

// now is replaced by tests, to stand for a server whose clock is behind.
var now = time.Now

// Host returns one host's verdict. That of a host which the view lacks is unknown.
func Host(ctx context.Context, db *reader.DB, host string) (verify.Verdict, error) {
	switch verdict, err := undoubted(ctx, db, host); {
	case err != nil:
		return verify.Verdict{}, err
	case verdict != nil:
		return *verdict, nil
	}
	return fromView(ctx, db, host)
}

func fromView(ctx context.Context, db *reader.DB, host string) (verify.Verdict, error) {
	verdicts, err := read(ctx, db, "host = {host:String}", reader.Params{"host": host})
	switch {
	case err != nil:
		return verify.Verdict{}, err
	case len(verdicts) == 0:
		return verify.Verdict{
			Version: formatVersion, Host: host, Verdict: verify.Unknown, ValidUntil: time.Unix(0, 0).UTC(),
			Reason:  "No host in service has this id: it has never reported and is not in the inventory, or it has been retired.",
			Checked: []string{}, Labels: map[string]string{}, Findings: []verify.Finding{},
		}, nil
	case len(verdicts) > 1 || verdicts[0].Host != host:
		return verify.Verdict{}, fmt.Errorf("the view verdicts did not give one row for host %q", host)
	}
	return verdicts[0], nil
}

// Page returns up to limit hosts whose ids follow after, in the order of their ids. Unless it is the
// last page, next is the after of the one that follows.
func Page(ctx context.Context, db *reader.DB, filter Filter, after string, limit int) (verdicts []verify.Verdict, next string, err error) {
	where, params := filter.where()
	params["after"] = after
	if verdicts, err = read(ctx, db, where+" AND host > {after:String} ORDER BY host LIMIT "+strconv.Itoa(limit+1), params); err != nil {
		return nil, "", err
	}
	if len(verdicts) > limit {
		verdicts, next = verdicts[:limit], verdicts[limit-1].Host
	}
	return append([]verify.Verdict{}, filter.keep(verdicts)...), next, nil
}

// Fleet returns every host that the filter selects: by verdict, then by the worst open finding, then by id.
func Fleet(ctx context.Context, db *reader.DB, filter Filter) ([]verify.Verdict, error) {
	where, params := filter.where()
	verdicts, err := read(ctx, db, where, params)
	if err != nil {
		return nil, err
	}
	verdicts = filter.keep(verdicts)
	// Verdicts are large, so their places are sorted instead.
	type place struct {
		rank    int
		worst   verify.Severity
		verdict *verify.Verdict
	}
	places := make([]place, len(verdicts))
	for i := range verdicts {
		places[i] = place{slices.Index(worstFirst, verdicts[i].Verdict), worstOpen(verdicts[i].Findings), &verdicts[i]}
	}
	slices.SortFunc(places, func(a, b place) int {
		if a.rank == b.rank && a.worst == b.worst {
			return strings.Compare(a.verdict.Host, b.verdict.Host)
		}
		return cmp.Or(a.rank-b.rank, b.worst.Compare(a.worst))
	})
	sorted := make([]verify.Verdict, len(places))
	for i, p := range places {
		sorted[i] = *p.verdict
	}
	return sorted, nil
}

func worstOpen(findings []verify.Finding) (worst verify.Severity) {
	for i := range findings {
		if f := &findings[i]; f.State == verify.FindingOpen && f.Severity.Compare(worst) > 0 {
			worst = f.Severity
		}
	}
	return worst
}

func read(ctx context.Context, db *reader.DB, where string, params reader.Params) ([]verify.Verdict, error) {
	s := newScanner()
	verdicts, err := reader.Collect(ctx, db, selectVerdicts+where, params, func(rows driver.Rows, v *verify.Verdict) error { return s.scan(rows, v) })
	// The clock is read last, so that a slow answer is not taken for newer than it is.
	moment := now()
	for i := range verdicts {
		verdicts[i] = verdicts[i].At(moment)
	}
	return verdicts, err
}

// scanner gives the hosts that have the same labels one map.
type scanner struct {
	labels map[string]map[string]string
	cells  []any
	row    struct {
		trust, checked, labels, findings string
		validUntil                       int64
	}
}

func newScanner() *scanner { return &scanner{labels: map[string]map[string]string{}} }

// scan reads the columns of selectVerdicts into v, and any after them into more.
func (s *scanner) scan(rows driver.Rows, v *verify.Verdict, more ...any) error {
	row := &s.row
	s.cells = append(s.cells[:0], &v.Host, &v.BootID, &row.trust, &row.validUntil, &v.Reason, &row.checked, &row.labels, &v.KeySource, &row.findings)
	if err := rows.Scan(append(s.cells, more...)...); err != nil {
		return err
	}
	v.Version, v.Verdict, v.ValidUntil = formatVersion, verify.Trust(row.trust), time.UnixMilli(row.validUntil).UTC()
	if !slices.Contains(worstFirst, v.Verdict) {
		return fmt.Errorf("host %q has the verdict %q, which this version does not know", v.Host, v.Verdict)
	}
	v.Checked, v.Findings = []string{}, []verify.Finding{}
	if row.checked != "" {
		v.Checked = strings.Split(row.checked, ",")
	}
	if v.Labels = s.labels[row.labels]; v.Labels == nil {
		if err := json.Unmarshal([]byte(row.labels), &v.Labels); err != nil {
			return fmt.Errorf("the labels of host %q: %w", v.Host, err)
		}
		s.labels[row.labels] = v.Labels
	}
	if row.findings != "[]" {
		if err := json.Unmarshal([]byte(row.findings), &v.Findings); err != nil {
			return fmt.Errorf("the findings of host %q: %w", v.Host, err)
		}
	}
	return nil
}
