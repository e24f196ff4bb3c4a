//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

// A phase is one message from every host of a site.
type phase struct {
	name, about string
	// restart means that a new processor takes the messages, and its start is charged to them.
	restart bool
	next    func(*bench.Host) bench.Message
	// These are the most that a host may cost, or zero.
	checks, inserted, read float64
}

var phases = []phase{
	{name: "quote", about: "a quote with no new record", next: (*bench.Host).Quote, checks: 2, inserted: 300},
	{name: "restart", about: "the first quote after a restart", restart: true, next: (*bench.Host).Quote, checks: 3.5, read: 20_000},
	{name: "reboot", about: "a reboot, with the whole fleet", next: reboot, checks: 6, read: 20_000},
}

func reboot(h *bench.Host) bench.Message {
	h.Reboot()
	return h.Next()
}

// usage is what a site has used so far, or in a phase.
type usage struct {
	processor, clickhouse time.Duration
	inserted, read        int
}

// cost is a phase's usage, beside one signature check.
type cost struct {
	usage
	hosts int
	// check is in microseconds.
	check float64
	// resident is the peak of the processor and of ClickHouse, in bytes.
	resident [2]int64
}

func (c cost) micros(cpu time.Duration) float64 { return cpu.Seconds() * 1e6 / float64(c.hosts) }
func (c cost) checks() float64                  { return c.micros(c.processor+c.clickhouse) / c.check }

func fleetRow(s *session) ([]line, error) {
	hosts := cmp.Or(s.Hosts, s.scaled(20_000))
	costs, err := s.cheapestPhases(s.current, hosts, s.Repeats)
	if err != nil {
		return nil, err
	}
	lines := []line{{measure: fmt.Sprintf("%d hosts at %d messages a second; one P-256 check", hosts, s.Rate), ours: micros(costs[0].check)}}
	for i, p := range phases {
		lines = append(append(lines, p.cpuLine(costs[i]).atMost(costs[i].checks(), p.checks)), p.byteLines(costs[i])...)
	}
	last := costs[len(costs)-1]
	lines = append(lines, line{measure: "resident", ours: mebibytes(last.resident[0]), beside: mebibytes(last.resident[1]) + " ClickHouse"})
	if s.other == nil {
		return lines, nil
	}
	theirs, err := s.cheapestPhases(s.other, hosts, s.Repeats)
	for i, c := range theirs {
		for _, l := range append([]line{phases[i].cpuLine(c).times(c.checks())}, phases[i].byteLines(c)...) {
			s.twinLines = append(s.twinLines, line{measure: s.other.commit + ": " + l.measure, ours: l.ours, beside: l.beside, ratio: l.ratio})
		}
	}
	return lines, err
}

// gateFleet judges only bytes, which no other load on the machine changes.
func gateFleet(s *session) ([]line, error) {
	s.Kafka = "embedded"
	costs, err := s.cheapestPhases(s.current, cmp.Or(s.Hosts, 2000), 1)
	var lines []line
	for i, c := range costs {
		lines = append(append(lines, phases[i].cpuLine(c).times(c.checks())), phases[i].byteLines(c)...)
	}
	return lines, err
}

func (p *phase) cpuLine(c cost) line {
	return line{measure: p.about + ", in checks", ours: micros(c.micros(c.processor)), beside: "+ " + micros(c.micros(c.clickhouse)) + " ClickHouse"}
}

func (p *phase) byteLines(c cost) []line {
	bytes := func(what string, total int, limit float64) line {
		each := float64(total) / float64(c.hosts)
		l := line{measure: "  bytes " + what, ours: fmt.Sprintf("%.0f", each)}
		if limit > 0 {
			l.target, l.verdict = fmt.Sprintf("≤ %.0f", limit), judge(each <= limit)
		}
		return l
	}
	return []line{bytes("inserted", c.inserted, p.inserted), bytes("read", c.read, p.read)}
}

// cheapestPhases takes one site through all phases, and keeps the cheapest repeat of each.
func (s *session) cheapestPhases(t *tree, hosts, repeats int) (best []cost, err error) {
	v, err := s.startSite(t, hosts)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, v.close()) }()
	signatures := s.inMemory("check", job{Plan: measure.Plan{Fleet: bench.Config{Hosts: 500, Mix: bench.Steady}, Timed: 1}, Floor: signaturesOnly})
	var checks []float64
	all := make([][]cost, len(phases))
	for repeat := range repeats {
		for i := range phases {
			c, err := v.measure(&phases[i], s.profilePath(phases[i].name+t.commit, repeat+1))
			if err != nil {
				return nil, fmt.Errorf("%s: %w", phases[i].name, err)
			}
			all[i] = append(all[i], c)
			for range 3 {
				sample, err := signatures.run("")
				if err != nil {
					return nil, err
				}
				checks = append(checks, sample.CPUPerMessage())
			}
		}
	}
	for _, costs := range all {
		c := slices.MinFunc(costs, func(a, b cost) int { return cmp.Compare(a.processor+a.clickhouse, b.processor+b.clickhouse) })
		c.check = slices.Min(checks)
		best = append(best, c)
	}
	return best, nil
}

// measure gives each phase a processor of its own if there is a profile to write.
func (v *site) measure(p *phase, profile string) (c cost, err error) {
	messages, err := v.generate(v.fleet.Hosts, p.next)
	if err != nil {
		return c, err
	}
	if p.restart || profile != "" {
		if err := v.stopProcessor(); err != nil {
			return c, err
		}
	}
	before, err := v.used()
	if err != nil {
		return c, err
	}
	if v.processor == nil {
		if err := v.restart(profile); err != nil {
			return c, err
		}
	}
	began := time.Now()
	if err := v.pace(messages, began, time.Second/time.Duration(v.session.Rate)); err != nil {
		return c, err
	}
	v.sent += len(messages)
	if err := v.settle(); err != nil {
		return c, err
	}
	after, err := v.used()
	if err != nil {
		return c, err
	}
	c.usage = usage{after.processor - before.processor, after.clickhouse - before.clickhouse, after.inserted - before.inserted, after.read - before.read}
	c.hosts, c.resident = len(messages), [2]int64{peakResident(v.processor.cmd.Process.Pid), peakResident(v.clickhousePID)}
	return c, v.check(began)
}

// restart returns once the new processor has its partitions, so that no message waits for it.
func (v *site) restart(profile string) error {
	if err := v.startProcessor(profile); err != nil {
		return err
	}
	return poll(v.ctx, v.processor.done, v.groupIsStable)
}

func (v *site) used() (u usage, err error) {
	var errs [4]error
	u.inserted, errs[0] = v.number("SELECT sum(value) FROM system.events WHERE event = 'InsertedBytes'")
	u.read, errs[1] = v.number("SELECT sum(value) FROM system.events WHERE event = 'SelectedBytes'")
	u.clickhouse, errs[2] = cpuTime(v.clickhousePID)
	if v.processor != nil {
		u.processor, errs[3] = cpuTime(v.processor.cmd.Process.Pid)
	}
	return u, errors.Join(errs[:]...)
}
