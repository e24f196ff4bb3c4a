package device

import (
	"iter"
	"slices"

	"github.com/imaflow/imaflow/decode"
)

// A device that was once removed can be made again, take an open name and be resumed, all by
// repeats. No record would then show it under that name, so it is judged as soon as the log holds
// every record that it needs.

// HasOpenNames reports whether a rename that names no device has been logged.
func (t *Tracker) HasOpenNames() bool { return len(t.open) > 0 }

// Returning yields the devices that an event may have let come back under open names, with those
// names. Each pair is valid until the next. What a limit keeps it from yielding, it notes in out.
func (t *Tracker) Returning(event *decode.Event, out *Outcome) iter.Seq2[*Device, []Identity] {
	return func(yield func(*Device, []Identity) bool) {
		offer := func(d *Device) bool {
			if d == nil || !d.removedBefore || d.gone || len(d.tables) == 0 {
				return true
			}
			names := t.appendOpenOfEveryAlias(nil, d)
			if !t.afford(len(d.aliases)*len(t.open)*deviceScanCost + min(len(names), 1)*guessCost + len(names)*identityCost) {
				out.Evicted = EvictedPresent
				return false
			}
			return len(names) == 0 || yield(d, names)
		}
		switch {
		case !slices.ContainsFunc(t.open, func(n openName) bool { return !n.held }):
		case t.changesOpenNames(event, out.Device):
			t.noteForgottenReturns(out)
			t.offerAll(out, offer)
		case event.Kind == decode.Remove || event.Kind == decode.Resume && !out.MayBeRenamed:
			offer(out.Device)
		}
	}
}

// changesOpenNames reports whether an event gives an open name, frees one, or leads on from one.
func (t *Tracker) changesOpenNames(event *decode.Event, d *Device) bool {
	if event.Kind == decode.Rename && !event.Device.Numbered {
		return true
	}
	return d != nil && (event.Kind == decode.Rename || event.Kind == decode.Remove) &&
		slices.ContainsFunc(t.open, func(n openName) bool { return d.hadName(n.Name) })
}

func (t *Tracker) offerAll(out *Outcome, offer func(*Device) bool) {
	if !t.afford((t.present.length+t.removed.length)*deviceScanCost + len(t.archive.entries)*archivedSize) {
		out.Evicted = EvictedPresent
		return
	}
	for d := range t.devices() {
		if !offer(d) {
			return
		}
	}
	for entry := range t.archive.all() {
		if !offer(entry.open()) {
			return
		}
	}
}

// appendOpenOfEveryAlias is appendOpen for a device that can be made again under any name it had.
func (t *Tracker) appendOpenOfEveryAlias(dst []Identity, d *Device) []Identity {
	then := *d
	for then.current = range d.aliases {
		dst = t.appendOpen(dst, &then)
	}
	return dst
}

// noteForgottenReturns stands in for the removed devices that are forgotten: any of them, whatever
// its name was, may fit an open name.
func (t *Tracker) noteForgottenReturns(out *Outcome) {
	if len(t.evicted) == 0 {
		return
	}
	unknown := []Identity{{}}
	for _, name := range t.open {
		unknown = append(unknown, name.Identity)
	}
	for i := 0; out.Device != nil && i < len(out.Device.aliases); i++ {
		unknown = append(unknown, out.Device.aliases[i].identity())
	}
	out.Forgotten = append(out.Forgotten, ForgottenNames{All: unknown, Taken: unknown[1:]})
}
