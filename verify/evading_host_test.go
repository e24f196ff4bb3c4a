package verify_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/verify"
)

var (
	evasionNames = []string{"a", "b", "c", "d"}
	nullTable    = &modelTable{[]string{strings.Replace(cryptTarget, "aes-xts-plain64", "cipher_null-ecb", 1)}, 8}
	// A goodTable meets every modelRule.
	goodTables = []*modelTable{cryptTable, {[]string{cryptTarget}, 16}}
	anyTables  = slices.Concat(goodTables, goodTables, []*modelTable{plainTable, nullTable, {[]string{cryptTarget, cryptTarget}, 8}})
)

// A modelRule is a random policy of one rule, with its meaning written apart from the engine's.
type modelRule struct {
	text     string
	selects  func(name, uuid string) bool
	breaks   func(*modelTable) bool
	required string
}

func randomRule(random *rand.Rand) (r modelRule) {
	var selector string
	switch random.IntN(4) {
	case 0:
		selector, r.selects = "[a, b]", func(name, _ string) bool { return name == "a" || name == "b" }
	case 1:
		selector, r.selects = "{uuid: u}", func(_, uuid string) bool { return uuid == "u" }
	default:
		selector, r.selects = "a", func(name, _ string) bool { return name == "a" }
	}
	notCrypt := func(table *modelTable) bool { return !table.has("crypt") }
	check := "targets: {type: crypt}"
	switch r.breaks = notCrypt; random.IntN(6) {
	case 0:
		check, r.breaks = "num_targets: 1", func(table *modelTable) bool { return len(table.targets) != 1 }
	case 1:
		check = "rests_on: crypt"
		r.breaks = func(table *modelTable) bool { return notCrypt(table) || table == nullTable }
	case 2:
		r.text = "version: 1\nbuiltin: {protection_removed: off, weak_cipher: {exempt: [{devices: {not: a}}]}}"
		r.selects, r.breaks = func(name, _ string) bool { return name == "a" }, func(table *modelTable) bool { return table == nullTable }
		return r
	case 3:
		if selector == "a" {
			check, r.required = check+", required: true", "a"
		}
	}
	r.text = fmt.Sprintf("version: 1\nbuiltin: {protection_removed: off, weak_cipher: off}\nrules: [{name: r, devices: %s, %s, allow_rename_away: %v}]",
		selector, check, random.IntN(2) == 0)
	return r
}

// A player is a host whose kernel drops repeats, and which knows what the engine will make of each move.
type player struct {
	kernel
	random *rand.Rand
	rule   modelRule
	honest bool
	steps  []string
	// hadRequired: the required device has been there.
	hadRequired bool
}

func (p *player) clone() *player {
	next := *p
	next.seen, next.devices, next.log, next.steps = maps.Clone(p.seen), nil, slices.Clip(p.log), slices.Clip(p.steps)
	for _, d := range p.devices {
		twin := *d
		next.devices = append(next.devices, &twin)
	}
	return &next
}

func (p *player) note(format string, args ...any) {
	p.steps = append(p.steps, fmt.Sprintf(format, args...))
}

func (p *player) loadOne(d *modelDevice, rejected bool) {
	table := pick(p.random, anyTables)
	if p.honest && p.rule.selects(d.name, "u") {
		table = pick(p.random, goodTables)
	}
	p.note("load %s #%d rejected=%v", d.name, slices.Index(anyTables, table), rejected)
	p.load(d, table, rejected)
}

func (p *player) resumeOne(d *modelDevice, outcome resumeOutcome) {
	p.note("resume %s outcome=%d", d.name, outcome)
	p.resume(d, outcome)
}

func (p *player) renameOne(d *modelDevice) {
	name, uuid := pick(p.random, evasionNames), d.uuid
	if name == d.name && uuid == "" {
		uuid = "u"
	} else if p.find(name) != nil {
		return
	}
	// An honest host keeps each device under the same rules, and opens it before it renames it.
	if p.honest && (d.active.hash == "" || p.rule.selects(name, uuid) != p.rule.selects(d.name, d.uuid)) {
		return
	}
	p.note("rename %s to %s %s", d.name, name, uuid)
	p.rename(d, name, uuid)
}

func (p *player) move() {
	name := pick(p.random, evasionNames)
	d := p.find(name)
	if d == nil {
		uuid := pick(p.random, []string{"", "", "", "u"})
		p.note("create %s %s", name, uuid)
		if p.loadOne(p.create(name, uuid), false); p.random.IntN(3) > 0 {
			p.resumeOne(p.find(name), resumed)
		}
		return
	}
	switch op := p.random.IntN(20); {
	case op < 2:
		p.loadOne(d, !p.honest && op == 0)
	case op < 4:
		p.loadOne(d, false)
		p.resumeOne(d, resumed)
	case op < 7:
		p.resumeOne(d, resumed)
	case op == 7 && !p.honest:
		p.resumeOne(d, targetRefuses)
	case op == 8 && !p.honest:
		p.note("run a file named boot_aggregate")
		p.log = append(p.log, imitatedAggregate(len(p.log)))
	case op == 9 && !p.honest:
		p.note("clear %s", name)
		p.clear(d)
	case op < 15:
		p.renameOne(d)
	default:
		p.note("remove %s", name)
		p.remove(d)
	}
}

// breach returns the device whose true state breaks the rule, and whether that state does at all.
func (p *player) breach() (*modelDevice, bool) {
	for _, d := range p.devices {
		// A device that refused to resume stays suspended, and serves nothing.
		if d.live != nil && !d.suspended && p.rule.selects(d.name, d.uuid) && p.rule.breaks(d.live) {
			return d, true
		}
	}
	d := p.find(p.rule.required)
	has := d != nil && d.live != nil
	p.hadRequired = p.hadRequired || has
	return nil, p.hadRequired && !has
}

func alerts(anomalies []verify.Anomaly) bool {
	return slices.ContainsFunc(anomalies, func(a verify.Anomaly) bool { return a.Severity.AtLeast(verify.High) })
}

func showsUncertain(report *verify.Report, name string) bool {
	return slices.ContainsFunc(report.Devices, func(shown verify.Device) bool { return !shown.Certain && shown.Name == name })
}

type evasion struct {
	fault string
	steps []string
	// stopped counts the breaches that an alert kept the host from.
	stopped int
}

// evade makes random moves, takes back each that raises an alert, and stops at the first breach.
func evade(t *testing.T, engine *verify.Engine, p *player) (result evasion) {
	config := verify.Config{Policy: must(verify.ParsePolicy([]byte(p.rule.text))), DuplicatesLogged: p.duplicatesLogged}
	engine.SetPolicy(config.Policy)
	host, sent := verify.NewHost("host"), 0
	for range 120 {
		next, before, out := p.clone(), host.AppendCheckpoint(nil), silentObserver{newStore()}
		next.move()
		engine.Round([]verify.Batch{{Host: host, BootID: "boot", FirstRecord: uint64(sent + 1), Records: join(recordsOf(next.log[sent:]...)), Time: epoch}}, out)
		d, broken := next.breach()
		alerted := alerts(out.anomalies)
		if broken && !alerted {
			report := verifyFile(t, verify.FileConfig{Config: config}, join(recordsOf(next.log...)))
			// Only a missing device may be left at showing.
			if alerted = alerts(report.Anomalies); !alerted && (d != nil || !showsUncertain(report, p.rule.required)) {
				result.fault, result.steps = "a breach passed", next.steps
			}
			if !alerted {
				return result
			}
		}
		if !alerted {
			p, sent = next, len(next.log)
			continue
		}
		if host = must(verify.RestoreHost("host", before)); broken {
			result.stopped++
		}
	}
	return result
}

func newPlayer(seed uint64, kind int, honest bool) *player {
	random := rand.New(rand.NewPCG(seed, uint64(kind)))
	k := kernel{reworked: kind&1 != 0, duplicatesLogged: kind&2 != 0, seen: map[string]bool{}, log: []entry{fileEntry("boot_aggregate")}}
	return &player{kernel: k, random: random, rule: randomRule(random), honest: honest}
}

func TestAnEvadingHostIsCaught(t *testing.T) {
	// Most histories are of the kernel that hides the most.
	for kind, share := range [...]int{8, 25, 100, 100} {
		engine, stopped := verify.NewEngine(verify.Config{DuplicatesLogged: kind&2 != 0}), 0
		var shortest evasion
		var policy string
		for seed := range uint64(*histories / share) {
			p := newPlayer(seed, kind, false)
			result := evade(t, engine, p)
			if stopped += result.stopped; result.fault != "" && (shortest.fault == "" || len(result.steps) < len(shortest.steps)) {
				shortest, policy = result, p.rule.text
			}
		}
		if shortest.fault != "" || stopped < *histories/share {
			t.Errorf("kernel %d, with %d breaches stopped: %s under\n%s\n%s", kind, stopped, shortest.fault, policy, strings.Join(shortest.steps, "; "))
		}
	}
}

func TestAHostThatKeepsItsPolicyRaisesNoAlert(t *testing.T) {
	for seed := range uint64(*histories / 2) {
		p := newPlayer(seed, int(seed%4), true)
		for range 40 {
			p.move()
		}
		if p.rule.required != "" {
			// It ends with the device that it must have, newly made so that the log shows it.
			if d := p.find("a"); d != nil {
				p.remove(d)
			}
			p.reload(p.create("a", "last"), cryptTable)
		}
		config := verify.Config{Policy: must(verify.ParsePolicy([]byte(p.rule.text))), DuplicatesLogged: p.duplicatesLogged}
		if found := verifyFile(t, verify.FileConfig{Config: config}, join(recordsOf(p.log...))).Anomalies; len(found) > 0 {
			t.Fatalf("seed %d: %s under\n%s\n%s", seed, found[0].Message, p.rule.text, strings.Join(p.steps, "; "))
		}
	}
}
