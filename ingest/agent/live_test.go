package agent_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/ingest/agent"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

// writeReading plays the part of imaflow-agent live.
func writeReading(t *testing.T, path string, records uint64, devices ...live.Device) []byte {
	t.Helper()
	reading := live.Reading{UptimeMillis: uint64(time.Now().UnixMilli()), RecordsBefore: records, RecordsAfter: records}
	report := (&live.Report{Reading: &reading, Devices: devices}).Marshal()
	check(t, os.WriteFile(path+".new", report, 0o600))
	check(t, os.Rename(path+".new", path))
	return report
}

// liveStatus has a real TPM's second quote checked by a processor.
func liveStatus(h *host) {
	h.config.LiveFile = filepath.Join(h.t.TempDir(), "report")
	h.Measure(swtpm.AfterBootAggregate(h.t, "no-tpm-6.12"))
	report, err := live.Parse(fixture.Named("no-tpm-6.12").Read(h.t, "dmsetup-measure.txt"))
	check(h.t, err)
	volume := report.Devices[0]
	volume.Major = 253
	writeReading(h.t, h.config.LiveFile, h.Records, volume)
	h.run()
	h.await("groupArrayIf(live_state, present)", "devices", "['agrees']")

	volume.Targets[0].Len++
	writeReading(h.t, h.config.LiveFile, h.Records, volume)
	h.await("groupArrayIf(live_state, present)", "devices", "['unsettled']")
	time.Sleep(time.Second)
	writeReading(h.t, h.config.LiveFile, h.Records, volume)
	h.await("groupArrayIf((live_state, attested, certain), present)", "devices", "[('differs',true,true)]")
	h.await("groupArrayIf(kind, class IN ('state', 'tamper'))", "anomalies", "['live_mismatch']")
}

func TestLiveStatusIsSentTwiceAfterEachChange(t *testing.T) {
	w := newWiretap(t)
	w.config.LiveFile, w.config.PollInterval = filepath.Join(t.TempDir(), "report"), 5*time.Millisecond
	background(t, func(ctx context.Context) error { return agent.Run(ctx, w.config) })
	if m := w.next(); m.Live != nil || m.LiveQuote != nil {
		t.Error("an agent without a report sends one")
	}
	expectTwice := func(devices ...live.Device) {
		t.Helper()
		for range 2 {
			time.Sleep(20 * time.Millisecond) // File times are coarse.
			report, m := writeReading(t, w.config.LiveFile, w.Records, devices...), w.next()
			for m.Live == nil {
				m = w.next()
			}
			bound, usual := live.QualifyingData(m.Quote, report), control.QualifyingData(m.Beacon, m.Host, m.BootID)
			if !bytes.Equal(m.Live, report) || !bytes.Contains(m.LiveQuote, bound[:]) || !bytes.Contains(m.Quote, usual[:]) {
				t.Fatalf("sent %s, want %s, bound to a quote of the usual kind", m.Live, report)
			}
		}
		// If this one were sent, it would be read in place of the next.
		writeReading(t, w.config.LiveFile, w.Records, devices...)
		time.Sleep(200 * time.Millisecond)
	}
	expectTwice()
	expectTwice(live.Device{Name: "new"})

	check(t, os.WriteFile(w.config.LiveFile, []byte("damaged"), 0o600))
	w.Measure(swtpm.AfterBootAggregate(t, "uefi-6.12"))
	if m := w.next(); len(m.Records) == 0 || m.Live != nil {
		t.Errorf("with a damaged report: %d bytes of records, and %s", len(m.Records), m.Live)
	}
	expectTwice(live.Device{Name: "new"})
}
