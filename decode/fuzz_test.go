package decode_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
)

// FuzzLog holds that a log gives the same records however it is cut.
func FuzzLog(f *testing.F) {
	for _, h := range []host{x86, hosts[5]} {
		entries := h.sample()
		for i := range len(entries) - 1 {
			f.Add(h.binary(entries[i:i+2]...), uint8(9))
			f.Add(h.ascii(entries[i:i+2]...), uint8(50))
		}
	}
	f.Fuzz(func(t *testing.T, log []byte, size uint8) {
		var whole decode.Batch
		if err := whole.Unmarshal(log); err != nil {
			var e *decode.Error
			if !errors.As(err, &e) || e.Record != len(whole.Records)+1 || e.Offset >= len(log) {
				t.Fatalf("%v, after %d records", err, len(whole.Records))
			}
			_, _ = inPieces(log, int(size)+1)
			return
		}
		got, err := inPieces(log, int(size)+1)
		if err != nil {
			t.Fatal(err)
		}
		sameRecords(t, got, whole.Records)
		start := 0
		for i, r := range whole.Records {
			if c := content(r); c.Relabelled && !c.DM {
				t.Fatalf("%+v", c)
			}
			sameRecords(t, records(t, log[start:r.End]), whole.Records[i:i+1])
			start = r.End
		}
	})
}

// FuzzPayload holds that the rows of an accepted payload account for all of its text.
func FuzzPayload(f *testing.F) {
	names := []string{"dm_table_load", "dm_device_resume", "dm_device_remove", "dm_table_clear", "dm_device_rename", "dm_target_update", "dm_next"}
	for _, c := range eventForms {
		f.Add([]byte(c.payload))
	}
	f.Add([]byte(linearLoad))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var e decode.Event
		for _, name := range names {
			if e.Unmarshal([]byte(name), payload) != nil || len(e.Targets) == 0 {
				continue
			}
			rows := payload[bytes.Index(payload, []byte(";target_index="))+1:]
			if n := bytes.Count(rows, []byte("target_index=")); n < len(e.Targets) {
				t.Fatalf("%d rows from %d", len(e.Targets), n)
			}
			for i, row := range e.Targets {
				keys := map[string]bool{}
				attrs := ""
				for _, a := range row.Attrs {
					keys[string(a.Key)] = true
					attrs += fmt.Sprintf(",%s=%s", a.Key, a.Value)
				}
				if len(keys) != len(row.Attrs) || row.Index != e.Targets[0].Index+uint32(i) || row.Index >= e.Device.NumTargets ||
					len(row.Raw) > 0 && !row.Truncated && !strings.HasSuffix(string(row.Raw), attrs+";") {
					t.Fatalf("row %d: %q from %q", row.Index, row.Attrs, row.Raw)
				}
			}
		}
	})
}
