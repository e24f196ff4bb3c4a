package sink

import (
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func (d *database) notes(question string, params ...string) string {
	d.t.Helper()
	named := map[string]string{}
	for _, param := range params {
		name, value, _ := strings.Cut(param, "=")
		named[name] = value
	}
	rows, err := Query(d.t.Context(), d.config, question, named)
	must(d.t, err)
	defer func() { must(d.t, rows.Close()) }()
	for rows.Next() {
	}
	return strings.Join(rows.Notes(), "\n")
}

func TestRanHashSaysWhenNothingIsStored(t *testing.T) {
	d := newDatabase(t)
	if notes := d.notes("ran-hash", "hash=ab"); !strings.Contains(notes, "--store-measurements") {
		t.Errorf("notes: %q", notes)
	}
	d.Measurement(&verify.Measurement{Origin: origin("a", 1), Record: 1})
	d.flush()
	if notes := d.notes("ran-hash", "hash=ab"); notes != "" {
		t.Errorf("notes: %q", notes)
	}
}

func TestNotAttestedListsAHostPastItsDeadline(t *testing.T) {
	d := newDatabase(t)
	for host, deadline := range map[string]time.Time{"past": time.Now().Add(-time.Second), "ahead": time.Now().Add(time.Hour), "never": {}} {
		s := status(origin(host, 1), 1)
		s.Deadline = deadline
		d.hosts.Append(s, nil)
	}
	d.flush()
	q, _ := FindQuestion("not-attested")
	d.expect("past attested true", "SELECT host, status, overdue FROM ("+q.SQL+")", "limit=9")
	if notes := d.notes(q.Name); notes != "" {
		t.Errorf("notes: %q", notes)
	}
}

func TestAHostWhoseMessagesWereAllRejectedWasStillSeen(t *testing.T) {
	d := newDatabase(t)
	engine, host := verify.NewEngine(verify.Config{SilentAfter: time.Minute}), verify.NewHost("a")
	for i := range 2 {
		engine.Round([]verify.Batch{{
			Host: host, BootID: "boot", Time: noon.Add(time.Duration(i) * time.Second), FirstRecord: 1, Records: []byte("no log"),
			HasPosition: true, Position: verify.Position{Offset: int64(i)},
		}}, d)
	}
	d.Checkpoint(host)
	d.flush()
	d.expect("2026-01-02T12:00:01Z 0", "SELECT last_seen, records FROM hosts")
	d.expect("", "SELECT host FROM host_deadlines")
}
