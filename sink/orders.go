package sink

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/lookup"
	"github.com/imaflow/imaflow/sink/internal/placement"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

const (
	// A waiver's person and reason are repeated in each of its host's verdicts.
	maxPerson, maxReason = 256, 2048
	maxWaiver            = 50 * 365 * 24 * time.Hour
)

// An Order says which host an operator acts on, who that is, and why. The server adds the time and
// the ClickHouse user. Processors act on it within seconds.
type Order struct{ Host, By, Reason string }

// An action is a row of action_rows.
type action struct {
	kind, finding, evidence, ek string
	lasts                       time.Duration
}

// A subject is what the database knows of an order's host.
type subject struct {
	db *reader.DB
	verify.HostStatus
	retired bool
}

// Waive waives one of a host's findings, by its id, as far as its evidence has been seen. It replaces
// an earlier waiver, which a duration of zero ends. It returns the finding as it was.
func Waive(ctx context.Context, config Config, order Order, id string, lasts time.Duration) (finding verify.Finding, err error) {
	switch {
	case strings.TrimSpace(order.Reason) == "":
		return finding, errors.New("a waiver needs a reason")
	case lasts < 0 || lasts > maxWaiver:
		return finding, fmt.Errorf("a waiver must end within 50 years, not after %v", lasts)
	}
	err = order.carryOut(ctx, config, func(s *subject) (a action, err error) {
		if finding, err = s.finding(ctx, strings.ToLower(strings.TrimSpace(id))); err != nil {
			return a, err
		}
		return action{kind: actionWaive, finding: finding.ID, evidence: finding.Evidence, lasts: lasts}, nil
	})
	return finding, err
}

// Retire ends a host's alerts, and takes it out of answers about the fleet. Its history stays.
func Retire(ctx context.Context, config Config, order Order) error {
	return order.carryOut(ctx, config, func(*subject) (action, error) { return action{kind: actionRetire}, nil })
}

// Unpin has processors forget the key that a host was trusted or approved with.
func Unpin(ctx context.Context, config Config, order Order) error {
	return order.carryOut(ctx, config, func(*subject) (action, error) { return action{kind: actionUnpin}, nil })
}

// Approve puts a retired host back in service, and admits a pending one with the endorsement key of
// that fingerprint. If that is empty, a host in service is admitted with the key that it has offered.
// It returns the fingerprint that was approved, if any.
func Approve(ctx context.Context, config Config, order Order, ek string) (approved string, err error) {
	approved = strings.NewReplacer("sha256:", "", ":", "", " ", "").Replace(strings.ToLower(strings.TrimSpace(ek)))
	if _, ok := parseEK(approved); ek != "" && !ok {
		return "", fmt.Errorf("%.100q is not the 64 hex digits that `imaflow-agent key --ek` prints", ek)
	}
	err = order.carryOut(ctx, config, func(s *subject) (a action, err error) {
		// Whoever likes can offer a key under a retired name, so coming back admits none unasked.
		if approved == "" && !s.retired {
			approved, err = s.offeredEK(ctx)
		}
		if err == nil && approved != "" {
			err = s.checkUnclaimed(ctx, approved)
		}
		return action{kind: actionApprove, ek: approved}, err
	})
	return approved, err
}

func (o Order) carryOut(ctx context.Context, config Config, decide func(*subject) (action, error)) error {
	if len(o.By) > maxPerson || len(o.Reason) > maxReason {
		return fmt.Errorf("a name may have %d bytes, and a reason %d", maxPerson, maxReason)
	}
	db, err := openReader(config)
	if err != nil {
		return err
	}
	defer db.Close()
	s, err := readSubject(ctx, db, o.Host)
	if err != nil {
		return err
	}
	a, err := decide(s)
	if err != nil {
		return err
	}
	return o.record(ctx, config, a)
}

func (o Order) record(ctx context.Context, config Config, a action) error {
	options, err := config.options()
	if err != nil {
		return err
	}
	options.Addr = placement.Seek(ctx, newConn(options))
	conn := newConn(options)
	defer conn.Close()
	input := proto.Input{{Name: "milliseconds", Data: proto.ColUInt64{uint64(a.lasts.Milliseconds())}}}
	for _, column := range [][2]string{
		{"host", o.Host}, {"action", a.kind}, {"person", o.By}, {"reason", o.Reason}, {"finding", a.finding}, {"evidence", a.evidence}, {"ek", a.ek},
	} {
		text := new(proto.ColStr)
		text.Append(strings.ToValidUTF8(column[1], "\ufffd"))
		input = append(input, proto.InputColumn{Name: column[0], Data: text})
	}
	err = conn.Do(ctx, ch.Query{Body: input.Into("action_rows"), Input: input})
	switch {
	case errorCode(err) == codeAccessDenied || ch.IsErr(err, proto.ErrReadonly):
		return fmt.Errorf("ClickHouse %s: this user may not record an action: it needs the role imaflow_operator of deploy/clickhouse/grants.sql", describe(options))
	case err != nil:
		return fmt.Errorf("ClickHouse %s: record the action: %w%s", describe(options), err, advice(err))
	}
	return nil
}

// retiredHosts selects them as the view verdicts does.
const retiredHosts = `SELECT host FROM action_rows WHERE action IN ('retire', 'approve')
	GROUP BY host HAVING argMax(action = 'retire', (time, action = 'retire'))`

type textRow struct {
	Text string `ch:"text"`
}

func selectTexts(ctx context.Context, db *reader.DB, sql string, params reader.Params) ([]string, error) {
	rows, err := reader.Select[textRow](ctx, db, sql, params)
	texts := make([]string, len(rows))
	for i, row := range rows {
		texts[i] = row.Text
	}
	return texts, err
}

func readSubject(ctx context.Context, db *reader.DB, host string) (*subject, error) {
	status, err := readHostStatus(ctx, db, host)
	if err != nil {
		return nil, err
	}
	retired, err := selectTexts(ctx, db, "SELECT host AS text FROM ("+retiredHosts+") WHERE host = {host:String}", reader.Params{"host": host})
	return &subject{db, status, len(retired) > 0}, err
}

func (s *subject) finding(ctx context.Context, id string) (none verify.Finding, err error) {
	if s.retired {
		return none, fmt.Errorf("the host %q is retired, so it has no finding to waive", s.Host)
	}
	verdict, err := lookup.Host(ctx, s.db, s.Host)
	if err != nil {
		return none, err
	}
	if at := slices.IndexFunc(verdict.Findings, func(f verify.Finding) bool { return f.ID == id }); at >= 0 {
		return verdict.Findings[at], nil
	}
	resolved, err := selectTexts(ctx, s.db, "SELECT id AS text FROM findings WHERE host = {host:String} AND id = {id:String}", reader.Params{"host": s.Host, "id": id})
	switch {
	case err != nil:
		return none, err
	case len(resolved) > 0:
		return none, fmt.Errorf("the finding %s of %q is already resolved", id, s.Host)
	case len(verdict.Findings) == 0:
		return none, fmt.Errorf("the host %q has no finding %.80q, and no other that is open", s.Host, id)
	}
	var choices strings.Builder
	for _, f := range verdict.Findings {
		fmt.Fprintf(&choices, "\n%s  %s", f.ID, f.Kind)
		if f.Device != "" {
			fmt.Fprintf(&choices, ", device %q", f.Device)
		}
	}
	return none, fmt.Errorf("the host %q has no finding %.80q. Give one of these ids:%s", s.Host, id, &choices)
}

func (s *subject) offeredEK(ctx context.Context) (string, error) {
	offered, err := selectTexts(ctx, s.db, "SELECT ek AS text FROM enrolments WHERE host = {host:String} AND state = 'pending'", reader.Params{"host": s.Host})
	switch {
	case err != nil:
		return "", err
	case len(offered) == 0:
		return "", fmt.Errorf("the host %q is neither pending nor retired. To give it a TPM, name that with --ek", s.Host)
	}
	return offered[0], nil
}

// checkUnclaimed keeps one TPM from speaking for two hosts.
func (s *subject) checkUnclaimed(ctx context.Context, ek string) error {
	owners, err := selectTexts(ctx, s.db, `SELECT host AS text FROM (
			SELECT host FROM enrolments WHERE ek = {ek:String} AND state = 'enrolled'
			UNION ALL
			SELECT host FROM action_rows WHERE action = 'unpin' OR (action = 'approve' AND ek != '')
			GROUP BY host HAVING argMax(ek, (time, action = 'unpin')) = {ek:String}
		) WHERE host != {host:String} LIMIT 1`, reader.Params{"host": s.Host, "ek": ek})
	if len(owners) > 0 {
		return fmt.Errorf("that TPM belongs to the host %q. If the machine was renamed, run `imaflow host unpin` on its old name first", owners[0])
	}
	return err
}
