// Package timeline tells the story of a boot from its device events and anomalies.
package timeline

import (
	"cmp"
	"slices"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

// Entry is one event or one anomaly.
type Entry struct {
	Record uint64
	Time   time.Time
	Device string
	// Anomaly is nil for an event.
	Anomaly *read.Anomaly

	// Action completes the sentence "DEVICE ...", and Detail follows it.
	Action, Detail string
	Attested       bool
	// Changes compare a reload with the table that was last active. MoreChanges are left out.
	Changes     []Change
	MoreChanges int
}

// Of returns a host's entries, the newest first.
func Of(h *read.Host) []Entry {
	s := newStory(h)
	for _, e := range slices.Backward(h.Events) {
		s.add(e)
	}
	s.describeLoads()
	for i, a := range slices.Backward(h.Anomalies) {
		s.entries = append(s.entries, Entry{Record: a.Record, Time: a.Time, Device: a.Device, Anomaly: &h.Anomalies[i]})
	}
	slices.SortStableFunc(s.entries, func(a, b Entry) int { return cmp.Or(cmp.Compare(a.Record, b.Record), a.Time.Compare(b.Time)) })
	slices.Reverse(s.entries)
	return s.entries
}

// A source tells a record from a forgery that has the same number.
type source struct {
	record   uint64
	attested bool
	hash     string
}

// A load is a table, which can span several records.
type load struct {
	entry   int
	hash    string
	size    uint32
	targets []read.Target
	// replaces is the table that was active, or nil if there was none or it is not known.
	replaces *load
	reload   bool
}

func (l *load) whole() bool { return l != nil && len(l.targets) == int(l.size) }

type device struct {
	resumed        bool
	active, loaded *load
	byHash         map[string]*load
}

type story struct {
	entries []Entry
	loads   []*load
	targets map[source][]read.Target
	devices map[string]*device
	// attestedTo is the last attested event. An earlier one that is not attested is no part of the log.
	attestedTo uint64
}

func newStory(h *read.Host) *story {
	s := &story{targets: map[source][]read.Target{}, devices: map[string]*device{}}
	for _, t := range slices.Backward(h.Targets) {
		key := source{t.Record, t.Attested, t.TableHash}
		s.targets[key] = append(s.targets[key], t)
	}
	for _, e := range h.Events {
		if e.Attested {
			s.attestedTo = max(s.attestedTo, e.Record)
		}
	}
	return s
}

func (s *story) deviceOf(e read.Event) *device {
	d := s.devices[e.Number]
	if disowned := !e.Attested && e.Record <= s.attestedTo; d == nil || disowned {
		if d = (&device{byHash: map[string]*load{}}); !disowned {
			s.devices[e.Number] = d
		}
	}
	return d
}

func (s *story) add(e read.Event) {
	entry, d := Entry{Record: e.Record, Time: e.Time, Device: e.Name, Attested: e.Attested}, s.deviceOf(e)
	switch e.Event {
	case "dm_table_load":
		targets := s.targets[source{e.Record, e.Attested, e.TableHash}]
		if l := d.loaded; l != nil && len(targets) > 0 && targets[0].Index > 0 && int(targets[0].Index) == len(l.targets) {
			l.targets = append(l.targets, targets...)
			s.entries[l.entry].Attested = s.entries[l.entry].Attested && e.Attested
			return
		}
		d.loaded = &load{entry: len(s.entries), hash: e.TableHash, size: e.NumTargets, targets: slices.Clone(targets), replaces: d.active, reload: d.resumed}
		if s.loads = append(s.loads, d.loaded); e.TableHash != "" {
			d.byHash[e.TableHash] = d.loaded
		}
	case "dm_device_resume":
		entry.Action = "was resumed"
		// A table of several records has no hash of its own.
		if d.active = d.byHash[e.TableHash]; d.active == nil && d.loaded != nil && d.loaded.hash == "" {
			d.active, d.byHash[e.TableHash] = d.loaded, d.loaded
		}
		d.resumed, d.loaded = true, nil
	case "dm_device_remove":
		entry.Action = "was removed"
		*d = device{byHash: map[string]*load{}}
	case "dm_table_clear":
		entry.Action, d.loaded = "had its inactive table cleared", nil
	case "dm_device_rename":
		if entry.Action, entry.Detail = "was renamed to", e.NewName; e.NewName == e.Name {
			entry.Action, entry.Detail = "was given a uuid", ""
		}
	default:
		entry.Action, entry.Detail = "logged", e.Event
	}
	s.entries = append(s.entries, entry)
}

func (s *story) describeLoads() {
	for _, l := range s.loads {
		entry := &s.entries[l.entry]
		entry.Action, entry.Detail = "was loaded as", typesOf(l.targets)
		if l.reload {
			entry.Action = "was reloaded as"
		}
		if l.whole() && l.replaces.whole() {
			changes := compare(l.replaces.targets, l.targets)
			entry.Changes = changes[:min(len(changes), maxChanges)]
			entry.MoreChanges = len(changes) - len(entry.Changes)
		}
	}
}
