// Package livestatus compares a host's report of its devices' present status with its log.
//
// Nothing measures a report, so root can write any. It may raise a finding or point to a candidate.
// It never changes what the log says of a device.
package livestatus

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// State is how a device's reported status stands to the log.
type State string

// The states of a device.
const (
	// Agrees: it has the table that the log shows as active.
	Agrees State = "agrees"
	// Candidate: it is in another state that the log allows, since the kernel drops repeated records.
	Candidate State = "candidate"
	// Differs: nothing in the log explains it.
	Differs State = "differs"
	// Unlogged: the log holds no table to compare it with.
	Unlogged State = "unlogged"
	// Unsettled: it is suspended or has changed since the reading, or no quote covers its last record.
	Unsettled State = "unsettled"
)

// Status is what a report says of one device.
type Status struct {
	Device
	// Logged is the log's device, if it has one.
	Logged *device.View `json:"-"`

	rows       []row
	fitting    *device.TableView
	difference *difference
}

// Log is what the IMA log says of a boot's devices.
type Log struct {
	// Devices has the removed ones too.
	Devices []device.View
	// Records is its length.
	Records uint64
	// Lossy means that tables have been forgotten or missed, so an uncertain device may have any.
	Lossy bool
	// Unquoted means that there is no quote at all, and the log is compared as it stands.
	Unquoted bool
}

func (l *Log) endsBefore(report *live.Report) bool {
	return report.Reading != nil && report.Reading.RecordsAfter > l.Records
}

// Compare returns the status of each reported device, then of each logged one that is missing.
func Compare(report *live.Report, log Log) []Status {
	c := comparison{Log: log, report: report, index: make(map[string][]*device.View), claimed: make(map[*device.View]bool)}
	for i := range log.Devices {
		d := &log.Devices[i]
		for _, key := range c.keysOf(d) {
			c.index[key] = append(c.index[key], d)
		}
	}
	statuses := make([]Status, len(report.Devices))
	for i := range report.Devices {
		statuses[i] = c.reported(&report.Devices[i])
	}
	for i := range log.Devices {
		if d := &log.Devices[i]; d.Present && !c.claimed[d] && !c.adoptStray(d, statuses[:len(report.Devices)]) {
			statuses = append(statuses, c.missing(d))
		}
	}
	return statuses
}

type comparison struct {
	Log
	report *live.Report
	// index finds the log's devices by number, or by name for a report that has no numbers.
	index   map[string][]*device.View
	claimed map[*device.View]bool
	// strayTries counts the comparisons that adoptStray has made.
	strayTries int
}

func numberKey(major, minor uint32) string {
	return strconv.FormatUint(uint64(major)<<32|uint64(minor), 16)
}

// mangled matches a byte as dmsetup writes it into a name. Unless told not to, it undoes that for display.
var mangled = regexp.MustCompile(`\\x[0-9a-fA-F]{2}`)

func nameKey(name string) string {
	return mangled.ReplaceAllStringFunc(name, func(escape string) string {
		b, _ := strconv.ParseUint(escape[2:], 16, 8) // The pattern allows nothing else.
		return string([]byte{byte(b)})
	})
}

func (c *comparison) keysOf(d *device.View) []string {
	if c.report.Reading != nil {
		return []string{numberKey(d.Major, d.Minor)}
	}
	keys := []string{nameKey(d.Name)}
	for _, name := range d.OtherNames {
		keys = append(keys, nameKey(name))
	}
	return keys
}

func (c *comparison) reported(d *live.Device) Status {
	s := Status{rows: parseRows(d.Targets), Device: Device{
		Name: string(d.Name), UUID: string(d.UUID), Major: d.Major, Minor: d.Minor, Present: true, ReadOnly: d.ReadOnly, Suspended: d.Suspended,
		TargetNames: make([]string, len(d.Targets)), Tables: []string{},
	}}
	for i, target := range d.Targets {
		s.TargetNames[i] = string(target.Type)
	}
	key := numberKey(d.Major, d.Minor)
	if c.report.Reading == nil {
		key = nameKey(s.Name)
	}
	related := c.index[key]
	if s.Logged = c.choose(&s, related); s.Logged == nil {
		s.State = Unlogged
		return s
	}
	c.claim(&s, s.Logged)
	s.State = c.judge(&s, related)
	if slices.ContainsFunc(related, c.unsettled) || s.Suspended && s.State == Differs {
		s.State = Unsettled
	}
	return s
}

// choose returns the logged device that a reported one most likely is, or nil.
func (c *comparison) choose(s *Status, related []*device.View) (best *device.View) {
	bestScore := 0
	for _, d := range related {
		named := nameKey(d.Name) == nameKey(s.Name) || slices.Contains(d.OtherNames, s.Name)
		// A removed device is back only under a name of its own, and only if records can be dropped.
		if c.claimed[d] || !d.Present && (d.Certain || !named) {
			continue
		}
		score := 1
		if d.Present {
			score += 4
		}
		if d.Name == s.Name {
			score += 2
		}
		if !d.Present && slices.ContainsFunc(d.Candidates, s.fits) {
			score++
		}
		if score >= bestScore {
			best, bestScore = d, score
		}
	}
	return best
}

func (c *comparison) claim(s *Status, d *device.View) {
	c.claimed[d], s.Logged, s.Record = true, d, d.Record
	if c.report.Reading == nil {
		s.UUID, s.Major, s.Minor = d.UUID, d.Major, d.Minor
	}
}

func (c *comparison) unsettled(d *device.View) bool {
	if c.endsBefore(c.report) || c.report.Reading != nil && d.Record > c.report.Reading.RecordsBefore {
		return true
	}
	return !d.Attested && !c.Unquoted
}

func (s *Status) fits(table *device.TableView) bool {
	return table != nil && len(table.Targets) > 0 && differ(s.rows, table) == nil
}

// judge compares a device with the tables that it may have: its own, and if it is uncertain those
// of the devices that have shared its number or name.
func (c *comparison) judge(s *Status, related []*device.View) State {
	d := s.Logged
	tables := possibleTables(d, related)
	for _, table := range tables {
		if s.fits(table) {
			s.Tables, s.fitting = append(s.Tables, table.Hash), cmp.Or(s.fitting, table)
		}
	}
	switch {
	case d.Present && (s.fits(d.Active) || d.Active == nil && len(s.rows) == 0):
		return Agrees
	case d.Certain:
	case s.fitting != nil || len(s.rows) == 0 || isPatchwork(s.rows, tables):
		return Candidate
	case c.Lossy || len(tables) == 0 || slices.ContainsFunc(tables, func(t *device.TableView) bool { return len(t.Targets) == 0 }):
		return Unlogged
	}
	if s.difference = differ(s.rows, tables[0]); !d.Present {
		s.difference = &difference{"a table that was never logged", "no such device"}
	}
	return Differs
}

// possibleTables returns each table once, the active one first.
func possibleTables(d *device.View, related []*device.View) (tables []*device.TableView) {
	seen := make(map[string]bool)
	add := func(more ...*device.TableView) {
		for _, table := range more {
			if table != nil && !seen[table.Hash] {
				seen[table.Hash], tables = true, append(tables, table)
			}
		}
	}
	if add(d.Active); d.Certain {
		return tables
	}
	add(d.Candidates...)
	for _, other := range related {
		if !other.Certain {
			add(other.Candidates...)
		}
	}
	return tables
}

// adoptStray looks for a logged device under another name, in a report that has no numbers. The
// log's name can be stale, because a rename can name no device.
func (c *comparison) adoptStray(d *device.View, reported []Status) bool {
	const mostTries = 1 << 16
	for i := 0; c.report.Reading == nil && i < len(reported) && c.strayTries < mostTries; i++ {
		if s := &reported[i]; s.Logged == nil {
			if c.strayTries++; s.fits(d.Active) {
				c.claim(s, d)
				s.State, s.Tables, s.fitting = Agrees, []string{d.Active.Hash}, d.Active
				return true
			}
		}
	}
	return false
}

func (c *comparison) missing(d *device.View) Status {
	s := Status{Logged: d, Device: Device{
		Name: d.Name, UUID: d.UUID, Major: d.Major, Minor: d.Minor, Record: d.Record, State: Candidate, TargetNames: []string{}, Tables: []string{},
	}}
	switch {
	case c.unsettled(d):
		s.State = Unsettled
	case d.Certain:
		s.State, s.difference = Differs, &difference{"no such device", "a device that was never removed"}
	}
	return s
}
