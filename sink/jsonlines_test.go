package sink

import (
	"bytes"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// fillingDisk takes half of its first write, and fails.
type fillingDisk struct {
	bytes.Buffer
	failed bool
}

func (w *fillingDisk) Write(p []byte) (int, error) {
	if w.failed {
		return w.Buffer.Write(p)
	}
	w.failed = true
	n, _ := w.Buffer.Write(p[:len(p)/2])
	return n, errors.New("disk full")
}

func TestJSONLinesHoldEachRecordOnce(t *testing.T) {
	var out fillingDisk
	store, capture := NewJSONLines(&out), fixture.Named("lifecycle-6.1")
	buffer := store.NewBuffer()
	feed(t, capture, buffer)
	wantError(t, buffer.FlushRows(t.Context()), "disk full")
	must(t, buffer.FlushRows(t.Context()))
	must(t, buffer.FlushCheckpoints(t.Context()))

	lines, last := map[string]uint64{}, map[string]uint64{}
	for line := range bytes.Lines(out.Bytes()) {
		var object struct {
			Type   string
			Record uint64
		}
		must(t, json.Unmarshal(line, &object))
		lines[object.Type]++
		last[object.Type] = object.Record
	}
	records := capture.Number(t, "runtime_measurements_count")
	if lines["dm_event"]+lines["measurement"] != records || last["watermark"] != records || lines["host"] != 1 || lines["device"] == 0 || buffer.Size() != 0 {
		t.Errorf("%d records gave lines %v, ending at %v", records, lines, last)
	}

	buffer.Checkpoint(verify.NewHost(capture.Name)) // An older version.
	must(t, buffer.FlushCheckpoints(t.Context()))
	var restored uint64
	must(t, store.Checkpoints(t.Context(), []string{"absent", capture.Name}, func(id string, checkpoint []byte) error {
		host, err := verify.RestoreHost(id, checkpoint)
		if err == nil {
			restored += host.Status().Records
		}
		return err
	}))
	if restored != records {
		t.Errorf("restored %d records", restored)
	}
}

func TestJSONLinesFindOverdueHosts(t *testing.T) {
	store := NewJSONLines(new(bytes.Buffer))
	store.(*jsonLines).save([]savedHost{
		{status: verify.HostStatus{Host: "due", Deadline: noon}},
		{status: verify.HostStatus{Host: "first", Deadline: noon.Add(-time.Second)}},
		{status: verify.HostStatus{Host: "later", Deadline: noon.Add(time.Second)}},
		{status: verify.HostStatus{Host: "never"}},
		{status: verify.HostStatus{Host: "elsewhere", Deadline: noon, Position: verify.Position{Partition: 1}}},
	})
	hosts, err := store.Overdue(t.Context(), []int32{0}, noon, 9)
	if err != nil || len(hosts) != 2 || hosts[0] != "first" || hosts[1] != "due" {
		t.Errorf("got %q, %v", hosts, err)
	}
}
