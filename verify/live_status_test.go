package verify_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// A reporter is a host with one device, which sends reports of live status.
type reporter struct {
	*sender
	machine *machine
	sent    int
}

var secretVolume = volume{name: "secret"}

func newReporter(t *testing.T, config verify.Config, target string) *reporter {
	m := newMachine()
	m.measure(secretVolume.load(target), secretVolume.resume(target))
	return &reporter{sender: newSender(t, config, m.key()), machine: m}
}

// next returns a batch with the new records and a report in which the device has that status.
func (r *reporter) next(status string) verify.Batch {
	m := r.machine
	r.now = r.now.Add(5 * time.Second)
	kind, _, _ := strings.Cut(strings.TrimPrefix(status, live.StatusPrefix), ",")
	report := live.Report{
		Reading: &live.Reading{UptimeMillis: uint64(r.now.Sub(epoch).Milliseconds()), RecordsBefore: uint64(len(m.records)), RecordsAfter: uint64(len(m.records))},
		Devices: []live.Device{{Name: "secret", Major: 253, Targets: []live.Target{{Len: 2048, Type: live.Text(kind), Status: live.Text(status)}}}},
	}
	b := verify.Batch{BootID: "boot", FirstRecord: uint64(r.sent + 1), Records: join(m.records[r.sent:]), Evidence: m.quote(10), Live: report.Marshal()}
	r.sent = len(m.records)
	bind(&b, m)
	return b
}

func bind(b *verify.Batch, signer *machine) {
	nonce := live.QualifyingData(b.Quote, b.Live)
	second := signer.quoteOver(nonce[:])
	b.LiveQuote, b.LiveSignature = second.Quote, second.Signature
}

func (r *reporter) report(statuses ...string) {
	for _, status := range statuses {
		r.deliver(r.next(status))
	}
}

func (r *reporter) wantKinds(want ...string) {
	r.t.Helper()
	var got []string
	for _, a := range r.anomalies {
		got = append(got, a.Kind)
	}
	if !slices.Equal(got, want) {
		r.t.Errorf("anomalies are %v, want %v", got, want)
	}
}

func TestAMismatchNeedsTwoReportsAndAlertsOnce(t *testing.T) {
	r, plain := newReporter(t, verify.Config{}, cryptTarget), linearTarget(0)
	r.report(cryptTarget, plain, cryptTarget, plain)
	r.wantKinds()
	r.report(plain, plain, plain)
	r.wantKinds("live_mismatch")
	if a := r.anomalies[0]; a.Attested || a.Device != "secret" || a.Severity != verify.High || a.Details["found"] != "type linear" {
		t.Errorf("%+v", a)
	}
	r.report(cryptTarget, plain, plain)
	r.wantKinds("live_mismatch", "live_mismatch")
}

func TestAReportThatIsAheadOfItsRecordIsNoMismatch(t *testing.T) {
	r := newReporter(t, verify.Config{}, linearTarget(0))
	for start := 1; start < 5; start++ {
		r.report(linearTarget(start))
		r.machine.measure(secretVolume.load(linearTarget(start)), secretVolume.resume(linearTarget(start)))
	}
	r.report(linearTarget(4), linearTarget(0), linearTarget(0))
	r.wantKinds()
}

const verityStatus = "target_name=verity,target_version=1.10.0,hash_failed=V,root_digest=00;"

var corruptStatus = strings.Replace(verityStatus, "=V", "=C", 1)

func TestCorruptionNeedsOneReport(t *testing.T) {
	r := newReporter(t, verify.Config{}, verityStatus)
	r.report(verityStatus, corruptStatus)
	r.wantKinds("verity_corrupt")
	r.report(corruptStatus)
	r.wantKinds("verity_corrupt")

	exempt := must(verify.ParsePolicy([]byte("version: 1\nbuiltin:\n  verity_corrupt: off\n")))
	r = newReporter(t, verify.Config{Policy: exempt}, verityStatus)
	r.report(corruptStatus)
	r.wantKinds()
}

func TestOnlyALaterReportResolvesWhatAReportFound(t *testing.T) {
	for _, test := range []struct{ logged, reported, kind string }{
		{cryptTarget, linearTarget(0), "live_mismatch"}, {verityStatus, corruptStatus, "verity_corrupt"},
	} {
		r := newReporter(t, verify.Config{TrustPlainNonces: true}, test.logged)
		expect := func(when string, open bool) {
			t.Helper()
			v := r.host.Verdict()
			if found := slices.ContainsFunc(v.Findings, func(f verify.Finding) bool { return f.Kind == test.kind }); found != open || open && v.Verdict == verify.Trusted {
				t.Errorf("%s, %s: %+v", test.kind, when, v)
			}
		}
		r.report(test.reported, test.reported)
		expect("reported", true)
		for _, first := range []int{len(r.machine.records) + 1, 1} {
			r.now = r.now.Add(time.Minute)
			r.deliver(verify.Batch{BootID: "boot", FirstRecord: uint64(first), Records: join(r.machine.records[first-1:]), Evidence: r.machine.quote(10)})
			expect("quoted without a report", true)
		}
		r.report(test.reported)
		expect("reported again", true)
		r.report(test.logged)
		expect("agreeing", false)
		r.report(test.reported, test.reported)
		expect("back", true)
		r.wantKinds(test.kind, test.kind)
	}

	// A fault that the log shows is not the report's to resolve.
	r := newReporter(t, verify.Config{TrustPlainNonces: true}, corruptStatus)
	r.report(corruptStatus, verityStatus, verityStatus)
	if v := r.host.Verdict(); v.Verdict != verify.Untrusted {
		t.Errorf("a report has cleared the log's finding: %+v", v)
	}
}

func TestOnlyTheHostCanReport(t *testing.T) {
	for name, c := range map[string]struct {
		forge func(r *reporter, b *verify.Batch)
		want  []string
	}{
		"an edited report": {func(_ *reporter, b *verify.Batch) {
			b.Live = bytes.Replace(b.Live, []byte("failed=V"), []byte("failed=C"), 1)
		}, []string{"quote_invalid"}},
		"another key": {func(r *reporter, b *verify.Batch) {
			b.Live = r.next(corruptStatus).Live
			bind(b, newMachine())
		}, []string{"quote_invalid"}},
		"the report of another message": {func(r *reporter, b *verify.Batch) {
			other := r.next(corruptStatus)
			b.Live, b.LiveQuote, b.LiveSignature = other.Live, other.LiveQuote, other.LiveSignature
		}, []string{"quote_invalid"}},
		"no second quote": {func(r *reporter, b *verify.Batch) {
			b.Live, b.LiveQuote = r.next(corruptStatus).Live, nil
		}, []string{"quote_invalid"}},
		"an old message": {func(r *reporter, b *verify.Batch) {
			r.deliver(*b)
			*b = r.next(corruptStatus)
			r.report(verityStatus)
		}, nil},
		"a report from a newer agent": {func(r *reporter, b *verify.Batch) {
			b.Live = []byte(`{"version":2}`)
			bind(b, r.machine)
		}, []string{"malformed_batch"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReporter(t, verify.Config{}, verityStatus)
			b := r.next(verityStatus)
			c.forge(r, &b)
			r.deliver(b)
			r.wantKinds(c.want...)
			r.wantStatus(verify.Attested, 3)
		})
	}
}

func TestAReportAddsOnlyFaultsToAnyCapture(t *testing.T) {
	for _, capture := range fixture.All(t) {
		var config verify.FileConfig
		if len(capture.Quotes(t)) > 0 {
			config.Key, config.Evidence = keyOf(t, capture), finalEvidence(t, capture)
		}
		without := verifyFile(t, config, capture.Log(t))
		config.Live = must(verify.ParseLive(capture.Read(t, "dmsetup-measure.txt")))
		with := verifyFile(t, config, capture.Log(t))

		var added, want []string
		for _, a := range with.Anomalies {
			if !slices.ContainsFunc(without.Anomalies, func(b verify.Anomaly) bool { return a.ID == b.ID }) {
				added = append(added, a.Kind+" "+a.Device)
			}
		}
		// Its scenario corrupts the one and fails a path of the other after their loads.
		if strings.HasPrefix(capture.Name, "all-targets") {
			want = []string{"degraded mpath", "verity_corrupt verity-corrupt2"}
		}
		if !slices.Equal(added, want) || len(with.Anomalies) != len(without.Anomalies)+len(want) {
			t.Errorf("%s gains %q, want %q", capture.Name, added, want)
		}
		if !slices.EqualFunc(with.Devices, without.Devices, func(a, b verify.Device) bool { return a.Certain == b.Certain && a.Attested == b.Attested }) {
			t.Errorf("%s: the report changes what is certain or attested", capture.Name)
		}
	}
}

func TestASavedReport(t *testing.T) {
	capture := fixture.Named("no-tpm-6.12")
	text := strings.ReplaceAll(string(capture.Read(t, "dmsetup-measure.txt")), "start=0", "start=8")
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, data := range [][]byte{[]byte(text), wide} {
		wantSerious(t, verifyFile(t, verify.FileConfig{Live: must(verify.ParseLive(data))}, capture.Log(t)).Anomalies, "live_mismatch")
	}
	later := &live.Report{Reading: &live.Reading{RecordsBefore: 99, RecordsAfter: 99}}
	wantSerious(t, verifyFile(t, verify.FileConfig{Live: later}, capture.Log(t)).Anomalies, "log_gap")
}
