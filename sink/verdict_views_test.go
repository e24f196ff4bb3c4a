package sink

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

// judgedHost is a simulated host, followed by an engine that writes into a database.
type judgedHost struct {
	*database
	machine *bench.Host
	engine  *verify.Engine
	state   *verify.Host
	memo    VerdictMemo
}

func (d *database) judge(name string) *judgedHost {
	machine := bench.NewFleet(bench.Config{Hosts: 1, Prefix: name, Mix: bench.Steady}).Hosts[0]
	engine := verify.NewEngine(verify.Config{TrustPlainNonces: true, VerdictTTL: time.Hour})
	return &judgedHost{database: d, machine: machine, engine: engine, state: verify.NewHost(machine.ID)}
}

// sendAgo applies the host's next message as if it had been sent that long ago.
func (h *judgedHost) sendAgo(age time.Duration) {
	h.t.Helper()
	m := h.machine.Next()
	key, err := verify.ParseKey(h.machine.PublicKey())
	must(h.t, err)
	h.engine.Round([]verify.Batch{{
		Host: h.state, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Time: time.Now().Add(-age), Key: key,
		Evidence: verify.Evidence{Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce},
	}}, h.columnBuffer)
	h.save()
}

func (h *judgedHost) review(s verify.Standing) {
	h.state.SetStanding(s)
	h.engine.Review(h.state, time.Now(), h.columnBuffer)
	h.save()
}

func (h *judgedHost) save() {
	v := h.state.Verdict()
	h.Save(h.state, &v, &h.memo, &CheckpointMemo{unused: true})
	h.flush()
}

func (h *judgedHost) shows(want, columns, view string) {
	h.t.Helper()
	h.expect(want, "SELECT "+columns+" FROM "+view+" WHERE host = {host:String} ORDER BY ALL", "host="+h.state.ID())
}

// agrees compares the view with the engine's verdict, as a reader takes that now.
func (h *judgedHost) agrees(want verify.Trust) {
	h.t.Helper()
	rows := h.rows(`SELECT concat('{"version":1,"findings":', findings, ',', substring(formatRowNoNewline('JSONEachRow',
		host, boot_id, verdict, replaceOne(toString(valid_until), ' ', 'T') || 'Z' AS until, reason, checked, labels, key_source), 2))
		FROM verdicts WHERE host = {host:String}`, "host="+h.state.ID())
	if len(rows) != 1 {
		h.t.Fatalf("%d rows", len(rows))
	}
	var read struct {
		verify.Verdict
		Until time.Time `json:"until"`
	}
	must(h.t, json.Unmarshal([]byte(rows[0][0]), &read))
	read.ValidUntil = read.Until
	got, err := json.Marshal(read.At(time.Now()))
	must(h.t, err)
	engine, err := json.Marshal(h.state.Verdict().At(time.Now()))
	must(h.t, err)
	if string(got) != string(engine) || read.Verdict.Verdict != want {
		h.t.Errorf("want %s\n  view: %s\nengine: %s", want, got, engine)
	}
}

func (h *judgedHost) act(action string, at time.Time) {
	h.rows("INSERT INTO action_rows (host, action, time) SELECT {host:String}, {action:String}, parseDateTime64BestEffort({at:String}, 3)",
		"host="+h.state.ID(), "action="+action, "at="+at.UTC().Format(time.RFC3339Nano))
}

func TestVerdictViews(t *testing.T) {
	d := newDatabase(t)
	d.rows("SYSTEM STOP MERGES verdict_rows")
	d.rows("SYSTEM STOP MERGES host_rows")

	t.Run("a quote writes no verdict row, and an expiry needs no writer", func(*testing.T) {
		h := d.judge("steady")
		h.sendAgo(2 * time.Hour)
		h.agrees(verify.Unknown)
		h.sendAgo(time.Minute)
		h.agrees(verify.Trusted)
		h.sendAgo(0)
		h.agrees(verify.Trusted)
		h.shows("1", "count()", "verdict_rows")
		h.expect("unknown | trusted", "SELECT verdict FROM verdict_history WHERE host = 'steady001' ORDER BY time")
	})

	t.Run("a finding opens, is waived and is resolved", func(*testing.T) {
		h := d.judge("weak")
		h.sendAgo(time.Minute)
		h.machine.Plant(bench.WeakCipher)
		h.sendAgo(50 * time.Second)
		h.agrees(verify.Untrusted)
		f := h.state.Verdict().Findings[0]
		h.shows("high 1", "worst_severity, open_findings", "verdicts")
		h.shows(f.ID+" policy weak_cipher open true null "+f.Evidence, "id, class, kind, state, attested, resolved, evidence", "findings")
		h.shows(f.ID, "finding", "anomalies")

		waiver := verify.Waiver{Finding: f.ID, Evidence: f.Evidence, By: "o'ps", Reason: "lab", Given: time.Now(), Until: time.Now().Add(time.Minute)}
		labels := map[string]string{"env": "lab", "rack": "7"}
		h.review(verify.Standing{Labels: labels, Waivers: []verify.Waiver{waiver}})
		h.agrees(verify.Trusted)
		h.shows(" 0 lab", "worst_severity, open_findings, labels['env']", "verdicts")
		h.shows("waived o'ps lab 60", "state, waiver_by, waiver_reason, dateDiff('second', waiver_given, waiver_until)", "findings")

		// This waiver has ended by the reader's clock alone.
		waiver.Until = time.Now().Add(-time.Second)
		h.state.SetStanding(verify.Standing{Waivers: []verify.Waiver{waiver}})
		h.sendAgo(40 * time.Second)
		h.agrees(verify.Unknown)
		h.shows("high 1", "worst_severity, open_findings", "verdicts")
		h.shows("open", "state", "findings")

		h.machine.Reboot()
		h.sendAgo(30 * time.Second)
		h.agrees(verify.Trusted)
		h.shows("resolved true", "state, toBool(dateDiff('second', opened, resolved) >= 19)", "findings")
		h.machine.Plant(bench.WeakCipher)
		h.sendAgo(0)
		h.expect("open", "SELECT state FROM findings WHERE id = {id:String}", "id="+h.state.Verdict().Findings[0].ID)
		h.shows("open | resolved", "state", "finding_history")
	})

	t.Run("what no processor has applied ends trust", func(*testing.T) {
		h := d.judge("acted")
		h.sendAgo(time.Minute)
		h.act("retire", time.Now().Add(-time.Second))
		h.shows("", "verdict", "verdicts")
		h.act("approve", time.Now())
		h.agrees(verify.Trusted)

		unpinned := time.Now().Add(-time.Second)
		h.act("unpin", unpinned)
		h.shows("unknown", "verdict", "verdicts")
		h.review(verify.Standing{UnpinnedAt: unpinned})
		h.agrees(verify.Unknown)
		h.sendAgo(0)
		h.agrees(verify.Trusted)

		h.rows("INSERT INTO outdated_rows SELECT host, version FROM host_rows WHERE host = 'acted001'")
		h.shows("unknown", "verdict", "verdicts")
		h.review(verify.Standing{UnpinnedAt: unpinned, Listed: true})
		h.agrees(verify.Trusted)

		// A processor of the first release writes no digest.
		later := h.state.Status()
		later.Version++
		h.hosts.Append(&later, nil)
		h.flush()
		h.shows("unknown", "verdict", "verdicts")
	})

	t.Run("a host that is only listed, or only stored", func(*testing.T) {
		h := d.judge("listed")
		h.review(verify.Standing{Listed: true})
		h.agrees(verify.Unknown)
		h.review(verify.Standing{})
		h.shows("", "verdict", "verdicts")

		d.hosts.Append(status(origin("old", 1), 1), nil)
		d.flush()
		d.expect("unknown [] 0", "SELECT verdict, findings, open_findings FROM verdicts WHERE host = 'old'")
	})
}
