package device

import (
	"bytes"
	"encoding/hex"
	"slices"
	"unicode/utf8"

	"github.com/imaflow/imaflow/decode"
)

// HashText spells a table hash as the kernel does.
func HashText(hash [32]byte) string { return "sha256:" + hex.EncodeToString(hash[:]) }

// Views appends the devices, or only the present ones. A device is attested if no record after
// watermark changed it, and none is certain in a doubtful log.
func (t *Tracker) Views(dst []View, w *Workspace, watermark uint64, doubtful, presentOnly bool) []View {
	described, shared := map[*Table]*TableView{}, map[*piece][]TargetView{}
	describe := func(table *Table) *TableView {
		if table != nil && described[table] == nil {
			described[table] = viewTable(w, table, shared)
		}
		return described[table]
	}
	all := slices.Collect(t.devices())
	all = slices.Insert(all, t.present.length, t.archive.devices()...)
	for _, d := range all {
		if presentOnly && !d.Present {
			break
		}
		view := View{
			Name: string(d.Name()), UUID: string(d.UUID()), Present: d.Present, Record: d.Record,
			Attested: d.Record <= watermark, Certain: !doubtful && d.Certain(w.DuplicatesLogged),
			Active: describe(d.Active), Inactive: describe(d.Inactive), Candidates: []*TableView{},
		}
		view.Major, view.Minor = d.Number()
		view.Unnumbered, view.MayHaveEnded = d.Unnumbered(), d.mayHaveEnded
		t.viewNames(&view, d, w.DuplicatesLogged)
		if !utf8.ValidString(view.Name) {
			view.NameHex = hex.EncodeToString(d.Name())
		}
		if loading := describe(t.Loading(w, d)); loading != nil {
			view.Inactive, view.Candidates = loading, append(view.Candidates, loading)
		}
		if !view.Certain {
			tables, own := d.candidates(all[t.present.length:], w.DuplicatesLogged && !doubtful)
			view.Foreign = len(tables) - own
			for _, table := range tables {
				view.Candidates = append(view.Candidates, describe(table))
			}
			view.OtherNames = t.otherNames(d)
		}
		dst = append(dst, view)
	}
	return dst
}

// candidates returns the tables whose hashes Tracker.Candidates gives, and how many of the first are d's own.
func (d *Device) candidates(removed []*Device, duplicatesLogged bool) (tables []*Table, own int) {
	tables = slices.Collect(d.ownCandidates(&d.slots, duplicatesLogged))
	own = len(tables)
	for i := 0; d.mayBeDisplaced(duplicatesLogged) && i < len(removed); i++ {
		if other := removed[i]; other.number == d.number && !other.gone {
			tables = append(tables, other.tables...)
		}
	}
	return tables, own
}

// viewNames sets Others and Names.
func (t *Tracker) viewNames(view *View, d *Device, duplicatesLogged bool) {
	var others []Identity
	if !duplicatesLogged {
		if others = d.appendTaken(nil, &d.aliases[d.current]); d.mayBeRenamed {
			others = t.appendOpen(others, d)
		}
	}
	for i := range d.aliases {
		view.Names = append(view.Names, string(d.aliases[i].name()))
	}
	for _, id := range others {
		view.Others = append(view.Others, Identity{bytes.Clone(id.Name), bytes.Clone(id.UUID)})
		view.Names = append(view.Names, string(id.Name))
	}
}

func (t *Tracker) otherNames(d *Device) (names []string) {
	if !d.renamedBack && !d.nameGuessed && !d.removedBefore {
		return nil
	}
	var others []Identity
	for i := range d.aliases {
		others = append(others, d.aliases[i].identity())
	}
	if !d.Present {
		others = t.appendOpen(others, d)
	}
	listed := map[string]bool{string(d.Name()): true}
	for _, id := range others {
		if name := string(id.Name); !listed[name] {
			listed[name], names = true, append(names, name)
		}
	}
	return names
}

// viewTable describes each piece once, however many tables it is part of.
func viewTable(w *Workspace, table *Table, shared map[*piece][]TargetView) *TableView {
	view := &TableView{Hash: HashText(table.Hash), Complete: table.Complete(), NumTargets: table.NumTargets}
	if table.Unlogged() {
		view.Hash, view.Unlogged, view.Sectors = "", true, table.sectors
	}
	if len(table.pieces) == 0 {
		view.Targets = ViewTargets(w.Parser.Targets(table))
		return view
	}
	view.Targets = make([]TargetView, 0, table.rows)
	for _, p := range table.pieces {
		if shared[p] == nil {
			shared[p] = ViewTargets(w.Parser.Targets(&Table{whole: p.payload}))
		}
		view.Targets = append(view.Targets, shared[p]...)
	}
	return view
}

// ViewTargets copies rows.
func ViewTargets(targets []decode.Target) []TargetView {
	views := make([]TargetView, len(targets))
	for i := range targets {
		target := &targets[i]
		row := TargetView{
			Index: target.Index, Begin: target.Begin, Len: target.Len, Truncated: target.Truncated,
			Type: string(target.Name), Version: string(target.Version), Attrs: make(map[string]string, len(target.Attrs)),
		}
		for _, attr := range target.Attrs {
			row.Attrs[string(attr.Key)] = string(attr.Value)
		}
		for number := range target.DataDevices() {
			row.DataDevices = append(row.DataDevices, string(number))
		}
		views[i] = row
	}
	return views
}
