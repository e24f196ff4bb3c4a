package sink

import (
	"crypto/sha256"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func TestDecisionsMissNoActionAndApprovalsNameOneTPM(t *testing.T) {
	d := newDatabase(t)
	for _, host := range []string{"a", "b"} {
		d.hosts.Append(status(origin(host, 1), 1), nil)
	}
	d.flush()
	var last *Decisions
	poll := func(changed bool) {
		t.Helper()
		next, err := d.store.Decisions(t.Context(), last)
		if must(t, err); (next != last) != changed {
			t.Fatalf("changed is not %v: %+v", changed, next)
		}
		last = next
	}
	ek, a, b := strings.Repeat("01", sha256.Size), Order{Host: "a"}, Order{Host: "b"}
	d.rows("INSERT INTO enrolment_rows (host, version, state, ek, time) SELECT arrayJoin(['a', 'b']), 1, 'pending', {ek:String}, now()", "ek="+ek)
	approved, err := Approve(t.Context(), d.config, a, "")
	must(t, err)
	poll(true)
	poll(false)
	if approved != ek || last.Approved["a"][0] != 1 {
		t.Errorf("approved %s, read %x", approved, last.Approved)
	}
	_, err = Approve(t.Context(), d.config, b, "")
	wantError(t, err, `belongs to the host "a"`)

	// A row from another replica can arrive after newer ones.
	d.rows("INSERT INTO action_rows (host, action, time) SELECT arrayJoin(['a', 'b']), 'retire', now() - INTERVAL 1 DAY")
	if poll(true); !last.Standings["a"].RetiredAt.IsZero() || last.Standings["b"].RetiredAt.IsZero() {
		t.Errorf("only b is retired: %+v", last.Standings)
	}
	must(t, Unpin(t.Context(), d.config, a))
	if approved, err = Approve(t.Context(), d.config, b, ""); err != nil || approved != "" {
		t.Errorf("coming back approved %q, %v", approved, err)
	}
	_, err = Approve(t.Context(), d.config, b, "SHA256:"+ek)
	must(t, err)
	if poll(true); len(last.Approved) != 1 || last.Approved["b"][0] != 1 || last.Standings["a"].UnpinnedAt.IsZero() {
		t.Errorf("%+v", last)
	}
}

func TestEveryQuestionSelectsByLabel(t *testing.T) {
	d := newDatabase(t)
	d.Anomaly(&verify.Anomaly{ID: "x", Host: "a", Severity: verify.High, Time: time.Now()})
	d.hosts.Append(status(origin("a", 1), 1), nil)
	d.flush()
	for _, q := range Questions() {
		params := []string{"label=env=it's\\"}
		for _, p := range q.Params {
			if p.Required {
				params = append(params, p.Name+"=a")
			}
		}
		d.expect("", q.Name, params...)
	}
	// The host has no such label, which an empty value selects.
	for label, want := range map[string]int{"env=": 1, "env=prod": 0, "env=\nrack=1": 0} {
		if got := d.rows("recent-anomalies", "minutes=60", "label="+label); len(got) != want {
			t.Errorf("%q: %q", label, got)
		}
	}
}

func TestAWaiverThatWasEndedCoversNothingAgain(t *testing.T) {
	d := newDatabase(t)
	d.rows("INSERT INTO action_rows (host, action, finding, evidence, milliseconds, time) SELECT 'a', 'waive', 'f', 'AB', 86400000, now() - 60")
	d.rows("INSERT INTO action_rows (host, action, finding, evidence, milliseconds, time) SELECT 'a', 'waive', 'f', 'A', 0, now()")
	decisions, err := d.store.Decisions(t.Context(), nil)
	must(t, err)
	if waivers := decisions.Standings["a"].Waivers; len(waivers) != 1 || !waivers[0].Until.Equal(waivers[0].Given) {
		t.Errorf("%+v", waivers)
	}
}
