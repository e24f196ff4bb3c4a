// Package abridge keeps a report in proportion to its log. The kernel logs a long table in parts
// and drops the parts that repeat, so one short record can add a candidate of thousands of rows.
package abridge

import (
	"reflect"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/device"
)

// A report is left whole while it has at most this many rows, and this many for each distinct one.
const (
	freeRows     = 512
	rowsPerFresh = 3
)

// Candidates returns the devices as they are or, if their tables repeat too many rows, a copy in
// which no candidate lists a row that an active or inactive table or an earlier candidate does.
func Candidates(devices []device.View) []device.View {
	if !repeatsTooMuch(devices) {
		return devices
	}
	listed := listing{}
	for i := range devices {
		for _, table := range [...]*device.TableView{devices[i].Active, devices[i].Inactive} {
			if table != nil {
				listed.abridge(table)
			}
		}
	}
	devices = slices.Clone(devices)
	for i := range devices {
		candidates := slices.Clone(devices[i].Candidates)
		for n, table := range candidates {
			candidates[n] = listed.abridge(table)
		}
		devices[i].Candidates = candidates
	}
	return devices
}

// A rowID is the same for the rows of all tables that came from one row of the log.
type rowID uintptr

// idOf relies on those rows sharing their attributes, which spares comparing their content.
func idOf(row *device.TargetView) rowID { return rowID(reflect.ValueOf(row.Attrs).Pointer()) }

func repeatsTooMuch(devices []device.View) bool {
	distinct, rows := map[rowID]bool{}, 0
	for i := range devices {
		for _, table := range devices[i].Candidates {
			rows += len(table.Targets)
			for n := range table.Targets {
				distinct[idOf(&table.Targets[n])] = true
			}
		}
	}
	return rows > freeRows+rowsPerFresh*len(distinct)
}

// A listing maps each row to the hash of the table that lists it.
type listing map[rowID]string

// abridge returns a table with only the rows that are not yet listed, and counts those as listed.
func (l listing) abridge(table *device.TableView) *device.TableView {
	short := *table
	short.Targets = []device.TargetView{}
	for i := range table.Targets {
		row := &table.Targets[i]
		hash, listed := l[idOf(row)]
		if !listed || row.Attrs == nil {
			l[idOf(row)], short.Targets = table.Hash, append(short.Targets, *row)
			continue
		}
		// A reader that knows nothing of SameRows must not take the rest for the whole.
		short.Complete = false
		if last := len(short.SameRows) - 1; last >= 0 && short.SameRows[last].Table == hash && short.SameRows[last].Last+1 == row.Index {
			short.SameRows[last].Last++
		} else {
			short.SameRows = append(short.SameRows, device.RowRange{Table: hash, First: row.Index, Last: row.Index})
		}
	}
	return &short
}
