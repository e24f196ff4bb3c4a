package verify_test

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keyOf(t testing.TB, c fixture.Capture) *verify.Key {
	t.Helper()
	return must(verify.ParseKey(c.Read(t, "ak.pem")))
}

func evidenceOf(t testing.TB, c fixture.Capture, q fixture.Quote) verify.Evidence {
	t.Helper()
	return verify.Evidence{
		Quote: c.Read(t, q.Message), Signature: c.Read(t, q.Signature),
		Nonce: must(hex.DecodeString(c.Text(t, q.Nonce))), PCRValues: must(verify.ParsePCRValues(c.Read(t, q.PCRs))),
	}
}

func finalEvidence(t testing.TB, c fixture.Capture) verify.Evidence {
	t.Helper()
	quotes := c.Quotes(t)
	return evidenceOf(t, c, quotes[len(quotes)-1])
}

// split returns the bytes of each record of a log.
func split(t testing.TB, log []byte) (records [][]byte) {
	t.Helper()
	var batch decode.Batch
	if err := batch.Unmarshal(log); err != nil {
		t.Fatal(err)
	}
	start := 0
	for _, record := range batch.Records {
		records, start = append(records, log[start:record.End:record.End]), record.End
	}
	return records
}

func join(records [][]byte) []byte { return slices.Concat(records...) }

func verifyFile(t testing.TB, config verify.FileConfig, parts ...[]byte) *verify.Report {
	t.Helper()
	file := verify.NewFile(config)
	for _, part := range parts {
		if err := file.Add(part); err != nil {
			t.Fatal(err)
		}
	}
	return file.Report()
}

// inParts cuts a log every so many records.
func inParts(t testing.TB, log []byte, records int) (parts [][]byte) {
	t.Helper()
	for part := range slices.Chunk(split(t, log), records) {
		parts = append(parts, join(part))
	}
	return parts
}

// serious lists the anomalies of high or critical severity that are not the policy's.
func serious(anomalies []verify.Anomaly) (kinds []string) {
	for _, a := range anomalies {
		if a.Class != "policy" && a.Severity.AtLeast(verify.High) {
			kinds = append(kinds, a.Kind)
		}
	}
	return kinds
}

func ofKind(anomalies []verify.Anomaly, kind string) []verify.Anomaly {
	return slices.DeleteFunc(slices.Clone(anomalies), func(a verify.Anomaly) bool { return a.Kind != kind })
}

func wantSerious(t testing.TB, anomalies []verify.Anomaly, want ...string) {
	t.Helper()
	if got := serious(anomalies); !slices.Equal(got, want) {
		t.Errorf("serious anomalies are %v, want %v", got, want)
	}
}

type rowKey struct{ stream, id uint64 }

type markKey struct {
	stream uint64
	pcr    uint32
}

type row struct {
	record, validBefore uint64
	pcr                 uint32
	text                string
	hidden              bool
}

// A store keeps verdicts as the SQL tables do, and answers as their views do.
type store struct {
	events        map[rowKey]row
	latest, saved map[rowKey]row
	watermarks    map[markKey]uint64
	anomalies     []verify.Anomaly
	resends       int
}

func newStore() *store {
	return &store{events: map[rowKey]row{}, latest: map[rowKey]row{}, saved: map[rowKey]row{}, watermarks: map[markKey]uint64{}}
}

func (s *store) Event(e *verify.Event) {
	s.events[rowKey{e.Stream, e.Record}] = row{record: e.Record, pcr: e.PCR, text: string(e.Name) + " " + string(e.Payload)}
}

func (s *store) Device(d *verify.DeviceState) {
	rows := s.latest
	if d.ValidBefore != 0 {
		rows = s.saved
	}
	rows[rowKey{d.Stream, d.ID}] = row{
		record: d.Record, validBefore: d.ValidBefore, pcr: d.PCR, hidden: d.Merged,
		text: deviceText(string(d.Name), d.Minor, d.Present, d.ActiveHash.Set, fmt.Sprintf("sha256:%x", d.ActiveHash.Sum)),
	}
}

func deviceText(name string, minor uint32, present, hasTable bool, hash string) string {
	if !hasTable {
		hash = "none"
	}
	return fmt.Sprintf("%q minor=%d present=%v %s", name, minor, present, hash)
}

func (s *store) Measurement(*verify.Measurement) {}
func (s *store) Watermark(w *verify.Watermark)   { s.watermarks[markKey{w.Stream, w.PCR}] = w.Record }
func (s *store) Anomaly(a *verify.Anomaly)       { s.anomalies = append(s.anomalies, *a) }
func (s *store) Resend(_, _ string)              { s.resends++ }

func (s *store) attestedEvents() (events []string) {
	for key, e := range s.events {
		if e.record <= s.watermarks[markKey{key.stream, e.pcr}] {
			events = append(events, e.text)
		}
	}
	slices.Sort(events)
	return slices.Compact(events)
}

func (s *store) attestedDevices(stream uint64) (devices []string) {
	for key, d := range s.latest {
		watermark := s.watermarks[markKey{stream, d.pcr}]
		if d.record > watermark {
			if d = s.saved[key]; watermark >= d.validBefore {
				continue
			}
		}
		if key.stream == stream && !d.hidden {
			devices = append(devices, d.text)
		}
	}
	slices.Sort(devices)
	return devices
}

func (s *store) anomalyIDs() []string {
	ids := map[string]bool{}
	for _, a := range s.anomalies {
		ids[a.Kind+" "+a.ID] = true
	}
	return slices.Sorted(maps.Keys(ids))
}

func attestedDevices(report *verify.Report) (devices []string) {
	for _, d := range report.Devices {
		if d.Attested {
			hash := ""
			if d.Active != nil {
				hash = d.Active.Hash
			}
			devices = append(devices, deviceText(d.Name, d.Minor, d.Present, d.Active != nil, hash))
		}
	}
	slices.Sort(devices)
	return devices
}

// A sender is one host's line to an engine, with a checkpoint and restore after every message.
type sender struct {
	*store
	t      testing.TB
	engine *verify.Engine
	host   *verify.Host
	key    *verify.Key
	now    time.Time

	compacts bool
}

func newSender(t testing.TB, config verify.Config, key *verify.Key) *sender {
	return &sender{store: newStore(), t: t, engine: verify.NewEngine(config), host: verify.NewHost("host"), key: key, now: epoch}
}

var everyBank = must(verify.ParseBanks("sha1,sha256,sha384,sha512"))

func (s *sender) send(boot string, first int, records [][]byte, evidence verify.Evidence) {
	s.t.Helper()
	b := s.deliver(verify.Batch{BootID: boot, FirstRecord: uint64(first), Records: join(records), Evidence: evidence, Banks: everyBank})
	if b.Err != nil {
		s.t.Fatal(b.Err)
	}
}

func (s *sender) deliver(b verify.Batch) verify.Batch {
	b.Host, b.Key, b.Time = s.host, s.key, s.now
	batches := []verify.Batch{b}
	s.engine.Round(batches, s.store)
	s.restore()
	return batches[0]
}

func (s *sender) restore() {
	s.host = must(verify.RestoreHost(s.host.ID(), s.host.AppendCheckpoint(nil)))
	// Every other message finds the host compacted.
	if s.compacts = !s.compacts; s.compacts {
		s.host.Compact()
	}
}

func (s *sender) wait(d time.Duration) {
	s.now = s.now.Add(d)
	s.engine.Tick(s.host, s.now, s.store)
	s.restore()
}

func (s *sender) wantStatus(want verify.Status, attested int) {
	s.t.Helper()
	if got := s.host.Status(); got.Status != want || got.AttestedRecords != uint64(attested) {
		s.t.Errorf("host is %s with %d records attested, want %s with %d", got.Status, got.AttestedRecords, want, attested)
	}
}

func (s *sender) devices() []string { return s.attestedDevices(s.host.Status().Stream) }
