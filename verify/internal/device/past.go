package device

import (
	"encoding/hex"
	"iter"
	"slices"
)

// Past yields what the devices may have been earlier in the boot, as far as that is remembered: each
// table of a device under each of its names, as if it were present and live. Not all of those have
// happened. It leaves out the devices that have only ever been as they are.
func (t *Tracker) Past(w *Workspace) iter.Seq[View] {
	return func(yield func(View) bool) {
		shared := map[*piece][]TargetView{}
		for _, d := range slices.AppendSeq(t.archive.devices(), t.devices()) {
			if d.Present && len(d.tables) == 1 && len(d.aliases) == 1 {
				continue
			}
			view := View{Present: true, Certain: true}
			t.viewNames(&view, d, true)
			for _, table := range d.tables {
				view.Active = viewTable(w, table, shared)
				for i := range d.aliases {
					a := &d.aliases[i]
					view.Name, view.NameHex, view.UUID = string(a.name()), hex.EncodeToString(a.name()), string(a.uuid())
					if !yield(view) {
						return
					}
				}
			}
		}
	}
}

// devices returns a copy of each archived device.
func (a *archive) devices() (all []*Device) {
	for entry := range a.all() {
		if d := entry.open(); d != nil {
			all = append(all, d)
		}
	}
	return all
}
