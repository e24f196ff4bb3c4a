package device

import (
	"bytes"

	"github.com/imaflow/imaflow/decode"
)

// A BriefLife is a new device that three events in a row load, resume and remove. Nothing else can
// meet it, so it goes to the archive without entering the tracker's lists and indexes.
type BriefLife struct {
	// The caller sets the payloads that follow the load, and ApplyBriefLife parses them.
	ResumePayload, RemovePayload []byte
	Resume, Remove               decode.Event
	// Evicted belongs to the removal.
	Evicted Eviction
}

// The names under which those payloads are parsed.
var resumeEvent, removeEvent = []byte("dm_device_resume"), []byte("dm_device_remove")

// ApplyBriefLife is a short cut to what Apply does with a load and the next two records. The outcome
// is the load's. Theirs differ from it only in that the device is Known, and by life.Evicted.
// If it reports false, give the events to Apply.
func (t *Tracker) ApplyBriefLife(w *Workspace, load *Input, life *BriefLife, out *Outcome) bool {
	metadata := &load.Event.Device
	if !WholeTable(load.Event) || len(metadata.Name)+len(metadata.UUID)+len(load.Payload) > maxArchived || !t.hasPlainRoom(&w.Limits) {
		return false
	}
	id := identify(metadata.Name, metadata.UUID, numberOf(metadata))
	// These are seldom in the cache, and arrive while the other two events are parsed.
	t.evicted.prefetch(id.key, 1)
	t.archive.prefetch(len(load.Payload)+archivedOverhead, t.evicted)
	if t.byNumber.get(id.number) != nil || t.byAlias.get(id.key) != nil || t.recall(&id) != nil || !life.follows(load) {
		return false
	}
	t.earn(len(load.Payload) + len(life.ResumePayload) + len(life.RemovePayload))
	w.touched = w.touched[:0]

	d := take(&w.freeDevices)
	d.ID, d.number, d.Present, d.forgotten = load.Record, id.number, true, t.evicted.has(id.key)
	d.appendAlias(&id)
	w.touch(d, load.Record)
	table := d.table(w, load.Hash)
	table.whole = append(table.whole[:0], load.Payload...)
	table.NumTargets, table.summary = metadata.NumTargets, summarize(load.Event.Targets)
	d.Inactive, table.pending, d.bytes = table, true, d.bytes+len(load.Payload)

	w.touch(d, load.Record+1)
	d.resumed(d.resume(table, life.Resume.Capacity, out))

	w.touch(d, load.Record+2)
	d.leave()
	if w.DuplicatesLogged {
		d.guarded = guards{}
	}
	life.Evicted = t.archive.store(w, d, &t.evicted)
	w.discard(d)

	*out = Outcome{}
	out.Device, out.Name, out.UUID = d, d.Name(), d.UUID()
	return true
}

// hasPlainRoom reports whether one more small device would evict none, and could be no other under a new name or number.
func (t *Tracker) hasPlainRoom(limits *Limits) bool {
	return len(t.open)+len(t.anonymous)+len(t.unnumbered) == 0 &&
		t.present.length < limits.Present && t.removed.length <= limits.Removed &&
		max(t.bytes+maxArchived, t.overhead()+deviceOverhead) <= limits.Bytes
}

func (l *BriefLife) follows(load *Input) bool {
	return l.Resume.Unmarshal(resumeEvent, l.ResumePayload) == nil && citesOnly(&l.Resume, load) &&
		l.Remove.Unmarshal(removeEvent, l.RemovePayload) == nil && citesOnly(&l.Remove, load)
}

// citesOnly reports whether an event names a load's device, with that table as its active one and no other.
func citesOnly(event *decode.Event, load *Input) bool {
	named, loaded := &event.Device, &load.Event.Device
	return named.Numbered && numberOf(named) == numberOf(loaded) && bytes.Equal(named.Name, loaded.Name) && bytes.Equal(named.UUID, loaded.UUID) &&
		event.ActiveHash.Set && event.ActiveHash.Sum == *load.Hash && !event.InactiveHash.Set && !event.Inactive.Numbered
}
