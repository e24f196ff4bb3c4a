package livestatus

import (
	"fmt"
	"regexp"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// loggedRowSize is how much of a target's status the kernel has room for in the log.
const loggedRowSize = 2047

// volatile matches, for each type of target, the attributes that change with no record.
var volatile = map[string]*regexp.Regexp{
	"cache":          regexp.MustCompile(`^(metadata_mode|no_discard_passdown)$`),
	"integrity":      regexp.MustCompile(`^recalculate$`),
	"mirror":         regexp.MustCompile(`^mirror_device_\d+_status$`),
	"multipath":      regexp.MustCompile(`^(pg_state|is_active|fail_count)_`),
	"raid":           regexp.MustCompile(`^raid_(state|type|disks|device_\d+_status)$`),
	"snapshot":       snapshotStatus,
	"snapshot-merge": snapshotStatus,
	"striped":        regexp.MustCompile(`^stripe_\d+_status$`),
	"verity":         regexp.MustCompile(`^hash_failed$`),
}

var snapshotStatus = regexp.MustCompile(`^(snap_valid|snap_merge_failed|snapshot_overflowed)$`)

// row is a reported target, with its status read as a logged one would be.
type row struct {
	live.Target
	parsed decode.Target
	// stable holds the attributes that only a load can change.
	stable map[string]string
	// unreadable marks a status that no kernel prints, or that has more than one reading.
	unreadable bool
}

func parseRows(targets []live.Target) []row {
	rows := make([]row, len(targets))
	for i, target := range targets {
		r := &rows[i]
		if r.Target = target; target.Status == "" {
			continue
		}
		// A row with more attributes than the decoder takes is read as far as the log would hold it.
		r.unreadable = !r.parse(target.Status) && !r.parse(target.Status[:min(len(target.Status), loggedRowSize)])
		r.stable = make(map[string]string, len(r.parsed.Attrs))
		for _, attr := range r.parsed.Attrs {
			if key := string(attr.Key); !isVolatile(string(r.parsed.Name), key) {
				r.stable[key] = string(attr.Value)
			}
		}
	}
	return rows
}

// parse wraps a status in a load of one row, so that both are read by one grammar.
func (r *row) parse(status live.Text) bool {
	const load = "dm_version=4.0.0;name=a,uuid=,major=0,minor=0,minor_count=1,num_targets=1;target_index=0,target_begin=0,target_len=1,"
	var event decode.Event
	if event.Unmarshal([]byte("dm_table_load"), []byte(load+status)) != nil || len(event.Targets) != 1 {
		return false
	}
	r.parsed = event.Targets[0]
	return true
}

func isVolatile(targetType, key string) bool {
	pattern := volatile[targetType]
	return pattern != nil && pattern.MatchString(key)
}

// difference is the first thing in which a report departs from the log.
type difference struct{ found, wanted string }

// differ compares a logged table's rows with the reported ones. What the log lacks cannot differ.
func differ(rows []row, table *device.TableView) *difference {
	if len(rows) != int(table.NumTargets) {
		return &difference{countTargets(len(rows)), countTargets(int(table.NumTargets))}
	}
	for i := range table.Targets {
		logged := &table.Targets[i]
		if int(logged.Index) >= len(rows) {
			continue
		}
		if d := rows[logged.Index].differ(logged); d != nil {
			if len(rows) > 1 {
				d.found += fmt.Sprintf(" in target %d", logged.Index)
			}
			return d
		}
	}
	return nil
}

func countTargets(n int) string {
	switch n {
	case 0:
		return "no table"
	case 1:
		return "1 target"
	}
	return fmt.Sprintf("%d targets", n)
}

func (r *row) differ(logged *device.TargetView) *difference {
	described := r.Status != ""
	switch {
	// A RAID array describes nothing while its layout is unknown.
	case logged.Type == "" && described && r.Type != "raid":
		return &difference{"type " + string(r.Type), "a type that logs no name"}
	case logged.Type != "" && logged.Type != string(r.Type):
		return &difference{"type " + string(r.Type), "type " + logged.Type}
	case r.Begin != logged.Begin || r.Len != logged.Len:
		return &difference{fmt.Sprintf("sectors %d+%d", r.Begin, r.Len), fmt.Sprintf("sectors %d+%d", logged.Begin, logged.Len)}
	case logged.Type == "" || !described && r.Type == "raid":
		return nil
	case r.unreadable:
		return &difference{"a status that cannot be read", "that of a " + logged.Type + " target"}
	}
	return r.differInAttributes(logged)
}

// differInAttributes lets a row that was cut short lack attributes.
func (r *row) differInAttributes(logged *device.TargetView) *difference {
	var differing []string
	for key, wanted := range logged.Attrs {
		if found, ok := r.stable[key]; ok && found != wanted || !ok && !r.parsed.Truncated && !isVolatile(logged.Type, key) {
			differing = append(differing, key)
		}
	}
	for key := range r.stable {
		if logged.Truncated {
			break
		}
		if _, ok := logged.Attrs[key]; !ok {
			differing = append(differing, key)
		}
	}
	if len(differing) == 0 {
		return nil
	}
	key := slices.Min(differing)
	return &difference{describeAttribute(r.stable, key), describeAttribute(logged.Attrs, key)}
}

func describeAttribute(attrs map[string]string, key string) string {
	if value, ok := attrs[key]; ok {
		return key + "=" + value
	}
	return "no " + key
}

// isPatchwork reports whether each row is that of some table of this size. The kernel drops the
// repeated records of a long load one by one, so such a table can be loaded with no record.
func isPatchwork(rows []row, tables []*device.TableView) bool {
	explained, left := make([]bool, len(rows)), len(rows)
	for _, table := range tables {
		if int(table.NumTargets) != len(rows) || !inPieces(table) {
			continue
		}
		for i := range explained {
			// The log may have lost the last target.
			if !explained[i] && (i >= len(table.Targets) || rows[i].differ(&table.Targets[i]) == nil) {
				explained[i] = true
				left--
			}
		}
	}
	return left == 0 && len(rows) > 0
}

// inPieces reports whether a table can have needed more than one record, which takes at most 4096 bytes.
func inPieces(table *device.TableView) bool {
	const roomForRows, rowOverhead = 4096 - 700, 150
	size := 0
	for _, target := range table.Targets {
		size += rowOverhead
		for key, value := range target.Attrs {
			size += len(key) + len(value) + len(",=")
		}
	}
	return size > roomForRows
}
