package device

import (
	"cmp"
	"fmt"
)

// Protections is a set of the targets that guard a device's data.
type Protections uint8

// The protections.
const (
	Crypt Protections = 1 << iota
	Verity
	Integrity
)

// ProtectionOf returns what a target of that name gives.
func ProtectionOf(targetName []byte) Protections {
	switch string(targetName) {
	case "crypt":
		return Crypt
	case "verity":
		return Verity
	case "integrity":
		return Integrity
	default:
		return 0
	}
}

// guards are the protections that some of a table's targets give, and those that every one does.
type guards struct{ some, every Protections }

func (g *guards) include(other guards) {
	g.some |= other.some
	g.every |= other.every
}

func (g guards) lostTo(next guards) Protections { return g.some&^next.some | g.every&^next.every }

// reportLoss notes, once, the protections that a table that may be live has and its successor lacks.
func (s *slots) reportLoss(next guards, reported *bool, out *Outcome) {
	if *reported {
		return
	}
	var fromActive Protections
	if s.Active != nil {
		fromActive = s.Active.lostTo(next) | s.beneath&^next.every
	}
	s.beneath &= next.every
	out.Lost = fromActive | s.guarded.lostTo(next)
	out.Recreated = fromActive == 0
	*reported = out.Lost != 0
	s.guarded.some &= next.some
	s.guarded.every &= next.every
}

// RestsOn notes that the table just found to lack protections has them beneath it. The next one
// that lacks them is then a loss again.
func (s *slots) RestsOn(p Protections) { s.beneath |= p }

// RestsOnOthers reports whether a device's newest table keeps any data on another of the tracker's devices.
func (t *Tracker) RestsOnOthers(w *Workspace, d *Device) bool {
	table := cmp.Or(d.Inactive, d.Active)
	if table == nil || d.loading != nil || !t.afford(int(table.rows)*rowCost) {
		return false
	}
	rows := w.Parser.Targets(table)
	for i := range rows {
		for number := range rows[i].DataDevices() {
			var major, minor uint32
			if _, err := fmt.Sscanf(string(number), "%d:%d", &major, &minor); err == nil && t.Holder(major, minor) != nil {
				return true
			}
		}
	}
	return false
}
