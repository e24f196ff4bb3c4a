package verify_test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

var histories = flag.Int("histories", 1000, "random histories for each kind of kernel")

const verityTarget = "target_name=verity,target_version=1.10.0,hash_failed=V,verity_version=1,data_device_name=7:0,hash_device_name=7:1," +
	"verity_algorithm=sha256,root_digest=00,salt=-,ignore_zero_blocks=n,check_at_most_once=n;"

// wide makes targets of which two fill a record, so that a third is the one to overflow it.
func wide(targets ...string) *modelTable {
	table := &modelTable{sectors: 8}
	for _, target := range targets {
		table.targets = append(table.targets, strings.TrimSuffix(target, ";")+",note="+strings.Repeat("x", 1400)+";")
	}
	return table
}

var modelTables = []*modelTable{
	{[]string{linearTarget(0)}, 8}, {[]string{linearTarget(1)}, 8}, {[]string{linearTarget(2)}, 16},
	{[]string{cryptTarget}, 8}, {[]string{verityTarget}, 16}, {[]string{""}, 8}, {[]string{cryptTarget, linearTarget(0)}, 8},
	wide(linearTarget(0), linearTarget(1), linearTarget(2)),
	wide(linearTarget(0), linearTarget(1), cryptTarget),
	wide(cryptTarget, cryptTarget, cryptTarget, cryptTarget),
	wide(cryptTarget, cryptTarget, linearTarget(2), linearTarget(3)),
	wide(linearTarget(0), linearTarget(1), linearTarget(2), linearTarget(3)),
	wide(linearTarget(0), linearTarget(1), cryptTarget, cryptTarget),
	wide(linearTarget(0), linearTarget(1), linearTarget(2), linearTarget(3), linearTarget(4), linearTarget(5)),
	wide(linearTarget(0), linearTarget(1), linearTarget(9), linearTarget(3), linearTarget(4), linearTarget(5)),
}

// shows reports whether every logged row of a view is the table's.
func (table *modelTable) shows(view *verify.Table) bool {
	if table == nil || view == nil || int(view.NumTargets) != len(table.targets) {
		return false
	}
	return !slices.ContainsFunc(view.Targets, func(row verify.Target) bool {
		text := table.targets[row.Index]
		return int(row.Len) != table.sectors || (text == "") != (row.Type == "") || !strings.Contains(text, row.Type) ||
			row.Type == "linear" && !strings.Contains(text, "start="+row.Attrs["start"])
	})
}

func (table *modelTable) has(target string) bool {
	return table != nil && slices.ContainsFunc(table.targets, func(text string) bool { return strings.HasPrefix(text, "target_name="+target) })
}

// A history is random operations on a kernel, with what a verifier must make of them.
type history struct {
	kernel
	random *rand.Rand
	tables []*modelTable
	steps  []string
	// used holds the names that any device has had.
	used map[string]bool
	// leftAlone are the devices made once under a new name, and not touched since.
	leftAlone map[*modelDevice]bool
	// cleanlyResumed is the last table that went live with no failed resume.
	cleanlyResumed map[*modelDevice]*modelTable
	// sawProtection: some table had one. lostProtection: a newly logged table replaced such a one.
	sawProtection, lostProtection bool
	// renamedUnseen: a rename that names no device was dropped as a repeat.
	renamedUnseen bool
	sawRejection  bool
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (h *history) note(format string, args ...any) {
	h.steps = append(h.steps, fmt.Sprintf("[%d] ", len(h.log)+2)+fmt.Sprintf(format, args...))
}

// loggedHas reports whether a kernel of either kind logs a target of that type.
func (table *modelTable) loggedHas(target string) bool {
	if len(table.targets) == 3 {
		table = &modelTable{targets: table.targets[:2]}
	}
	return table.has(target)
}

func (h *history) loadAny(d *modelDevice, rejected bool) {
	table, before := pick(h.random, h.tables), len(h.log)
	h.note("load %s #%d rejected=%v", d.name, slices.Index(modelTables, table), rejected)
	h.load(d, table, rejected)
	h.sawRejection = h.sawRejection || rejected
	for _, target := range []string{"crypt", "verity"} {
		h.sawProtection = h.sawProtection || table.has(target)
		// A repeated load, in whole or in part, is one of the threat model's holes.
		if old := h.cleanlyResumed[d]; old != nil && old == d.live && old.loggedHas(target) && !table.has(target) {
			// While the last target is unknown, a partly protected device has lost nothing for sure.
			undecided := len(table.targets) == 3 && old.has("linear")
			h.lostProtection = h.lostProtection || !undecided && len(h.log)-before == max(1, len(table.targets)/2)
		}
	}
}

func (h *history) resumeAs(d *modelDevice, outcome resumeOutcome) {
	h.note("resume %s outcome=%d", d.name, outcome)
	swaps := d.staged != nil
	h.resume(d, outcome)
	if swaps && outcome == resumed {
		h.cleanlyResumed[d] = d.live
	}
}

func (h *history) step() {
	names := []string{"a", "b", "c"}
	name := pick(h.random, names)
	d := h.find(name)
	if d == nil {
		h.note("create %s", name)
		d = h.create(name, "")
		if h.random.IntN(3) > 0 {
			h.loadAny(d, false)
			h.resumeAs(d, resumed)
			h.leftAlone[d] = !h.used[name] && (len(d.live.targets) != 3 || h.reworked)
		}
		h.used[name] = true
		return
	}
	delete(h.leftAlone, d)
	switch op := h.random.IntN(20); {
	case op < 3:
		h.loadAny(d, false)
		h.resumeAs(d, resumed)
	case op < 7:
		h.loadAny(d, op == 6)
	case op < 10:
		h.resumeAs(d, resumed)
	case op < 12:
		h.resumeAs(d, pick(h.random, []resumeOutcome{swapFails, targetRefuses, targetRefuses}))
	case op < 13 && !d.dangling:
		h.note("clear %s", name)
		h.clear(d)
	case op < 17:
		to, uuid := pick(h.random, names), d.uuid
		if to == name && uuid == "" && h.random.IntN(3) == 0 {
			uuid = "u" + name
		} else if h.find(to) != nil {
			return
		}
		h.note("rename %s to %s %s", name, to, uuid)
		anonymous, before := !h.reworked && d.active.metadata == "", len(h.log)
		h.rename(d, to, uuid)
		h.used[to] = true
		h.renamedUnseen = h.renamedUnseen || anonymous && len(h.log) == before
	default:
		h.note("remove %s", name)
		h.remove(d)
	}
}

// fault returns what is wrong with a report of the history, if anything.
func (h *history) fault(report *verify.Report) string {
	for _, a := range report.Anomalies {
		if a.Kind == "dm_not_measured" && report.DMEvents == 0 {
			continue
		}
		if a.Kind != "table_incomplete" && (a.Kind != "protection_removed" || !h.sawProtection) {
			return "false alarm " + a.Kind
		}
	}
	if h.lostProtection && len(ofKind(report.Anomalies, "protection_removed")) == 0 {
		return "protection removed with no alert"
	}
	for _, d := range report.Devices {
		at := slices.IndexFunc(h.devices, func(real *modelDevice) bool {
			return real.minor == int(d.Minor) && real.live != nil && (real.name == d.Name && real.uuid == d.UUID || d.Present && h.renamedUnseen)
		})
		switch {
		case !d.Certain:
		case d.Present != (at >= 0):
			return "certain, with the wrong name or presence"
		case d.Present && (!d.Active.Complete || !h.devices[at].live.shows(d.Active)):
			return "certain, with the wrong table"
		}
	}
	for _, real := range h.devices {
		var certain, possible bool
		for _, d := range report.Devices {
			if int(d.Minor) == real.minor {
				certain = certain || d.Certain && d.Present
				possible = possible || slices.ContainsFunc(d.Candidates, func(view *verify.Table) bool { return !view.Complete || real.live.shows(view) })
			}
		}
		switch {
		case h.leftAlone[real] && !certain:
			return "left alone, yet uncertain"
		// Pieces logged for other tables can make up one that a failed resume or a rejected load leaves live unseen.
		case real.live != nil && !certain && !possible && (len(real.live.targets) < 4 || h.cleanlyResumed[real] == real.live && !h.sawRejection || h.duplicatesLogged):
			return "the live table is no candidate"
		}
	}
	return ""
}

func TestRandomKernelHistories(t *testing.T) {
	for kind := range 4 {
		reworked, duplicatesLogged := kind&1 != 0, kind&2 != 0
		t.Run(fmt.Sprintf("reworked=%v/duplicates=%v", reworked, duplicatesLogged), func(t *testing.T) {
			shortest, count := map[string][]string{}, map[string]int{}
			for seed := range uint64(*histories) {
				h := &history{
					kernel: kernel{reworked: reworked, duplicatesLogged: duplicatesLogged, seen: map[string]bool{}},
					random: rand.New(rand.NewPCG(seed, uint64(kind))),
					used:   map[string]bool{}, leftAlone: map[*modelDevice]bool{}, cleanlyResumed: map[*modelDevice]*modelTable{},
				}
				// Few tables make for many repeats.
				from := [][]*modelTable{modelTables[:7], modelTables[:7], modelTables, modelTables[9:]}[seed%4]
				for range 2 + seed%3 {
					h.tables = append(h.tables, pick(h.random, from))
				}
				for range 2 + h.random.IntN(40) {
					h.step()
				}
				fault := h.fault(verifyEntries(t, verify.Config{DuplicatesLogged: duplicatesLogged}, h.log...))
				if count[fault]++; fault != "" && (shortest[fault] == nil || len(h.steps) < len(shortest[fault])) {
					shortest[fault] = h.steps
				}
			}
			for fault, steps := range shortest {
				t.Errorf("%s, in %d histories, such as:\n%s", fault, count[fault], strings.Join(steps, "; "))
			}
		})
	}
}

func newKernel() *kernel { return &kernel{seen: map[string]bool{}} }

func (k *kernel) reload(d *modelDevice, table *modelTable) {
	k.load(d, table, false)
	k.resume(d, resumed)
}

var (
	plainTable = modelTables[0]
	cryptTable = modelTables[3]
)

// The steps are those of the capture, less the ones with targets of unequal length.
func TestModelWritesWhatARealKernelDid(t *testing.T) {
	small := &modelTable{[]string{linearTarget(0)}, 2048}
	large := &modelTable{[]string{strings.Replace(linearTarget(128), "7:0", "7:1", 1)}, 4096}
	k := newKernel()
	start := func(name string) *modelDevice {
		d := k.create(name, "")
		k.reload(d, small)
		return d
	}
	d := start("basic")
	k.reload(d, large)
	k.rename(d, "renamed", "")
	k.rename(d, "renamed", "1234-5678")
	k.resume(d, resumed)
	k.remove(d)
	k.resume(start("idle"), resumed)
	d = start("cleared")
	k.load(d, large, false)
	k.clear(d)
	k.clear(d)
	k.remove(d)
	k.clear(start("nothing-to-clear"))
	k.create("twice", "")
	d = k.create("inactive-only", "")
	k.load(d, large, false)
	k.remove(d)
	d = k.create("empty", "empty-uuid")
	k.resume(d, resumed)
	k.clear(d)
	k.remove(d)
	d = k.create("empty2", "")
	k.rename(d, "empty3", "")
	k.rename(d, "empty3", "empty3-uuid")
	k.remove(d)
	d = k.create("empty4", "")
	k.load(d, small, false)
	k.clear(d)
	k.remove(d)
	d = start("before")
	k.load(d, large, false)
	k.rename(d, "after", "")
	k.resume(d, resumed)
	k.remove(d)
	d = k.create("first-name", "")
	k.load(d, small, false)
	k.rename(d, "second-name", "")
	k.resume(d, resumed)

	records := split(t, fixture.Named("lifecycle-6.12").Log(t))
	want := slices.Concat(records[1:20], records[29:46])
	if got := recordsOf(k.log...); !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("the model wrote\n%q\nand the kernel\n%q", got, want)
	}
}

func TestUnseenRenameDoesNotHideAReload(t *testing.T) {
	k := newKernel()
	d := k.create("first", "")
	k.rename(d, "b", "")
	k.remove(d)
	d = k.create("a", "")
	k.load(d, cryptTable, false)
	k.rename(d, "b", "")
	k.resume(d, resumed)
	k.reload(d, plainTable)
	if found := verifyEntries(t, verify.Config{}, k.log...).Anomalies; len(found) != 1 || found[0].Kind != "protection_removed" || found[0].Severity != verify.Critical {
		t.Errorf("anomalies are %+v", found)
	}
}

func TestRemovalAfterAnUnseenRename(t *testing.T) {
	k := newKernel()
	k.rename(k.create("first", ""), "b", "")
	k.remove(k.find("b"))
	k.create("spacer", "")
	d := k.create("a", "")
	k.reload(d, plainTable)
	k.remove(d)
	d = k.create("a", "")
	k.load(d, plainTable, false)
	k.rename(d, "b", "")
	k.remove(d)
	wantKinds(t, verifyEntries(t, verify.Config{}, k.log...).Anomalies)
}

func TestReloadOfADeviceThatCameBackUnseen(t *testing.T) {
	for _, duplicatesLogged := range []bool{false, true} {
		k := newKernel()
		d := k.create("a", "")
		k.reload(d, cryptTable)
		k.remove(d)
		k.reload(k.create("a", ""), plainTable)
		// A stock kernel logs the same if the crypt device was made again and then reloaded.
		found := verifyEntries(t, verify.Config{DuplicatesLogged: duplicatesLogged}, k.log...).Anomalies
		if duplicatesLogged {
			wantKinds(t, found)
		} else if len(found) != 1 || found[0].Kind != "protection_removed" || found[0].Severity != verify.Warning {
			t.Errorf("anomalies are %+v", found)
		}
	}
}

func TestReloadWithALostLastTargetAndNoLoggedResume(t *testing.T) {
	for _, outcome := range []resumeOutcome{targetRefuses, resumed} {
		k := newKernel()
		d := k.create("a", "")
		k.reload(d, cryptTable)
		k.load(d, wide(linearTarget(0), linearTarget(1), verityTarget), false)
		k.resume(d, outcome)
		if found := ofKind(verifyEntries(t, verify.Config{}, k.log...).Anomalies, "protection_removed"); len(found) != 1 {
			t.Errorf("anomalies are %+v", found)
		}
	}
}

func TestRejectedLoadOfTheCitedTableSettlesNothing(t *testing.T) {
	k := newKernel()
	k.duplicatesLogged = true
	d := k.create("a", "")
	k.load(d, plainTable, false)
	for range 2 {
		k.load(d, cryptTable, true)
		k.resume(d, resumed)
	}
	if got := named(t, verifyEntries(t, verify.Config{DuplicatesLogged: true}, k.log...), "a"); got.Certain {
		t.Errorf("the device is linear, and is reported as %+v", got.Active)
	}
}

func TestOneTableIsNotEnoughForCertainty(t *testing.T) {
	for name, steps := range map[string]func(k *kernel, d *modelDevice){
		"renamed back": func(k *kernel, d *modelDevice) {
			k.reload(d, plainTable)
			for _, name := range []string{"b", "a", "b"} {
				k.rename(d, name, "")
			}
		},
		"made again": func(k *kernel, d *modelDevice) {
			k.reload(d, cryptTable)
			k.remove(d)
			d = k.create("a", "")
			k.reload(d, cryptTable)
			k.rename(d, "b", "")
			k.resume(d, resumed)
		},
		"another device renamed": func(k *kernel, d *modelDevice) {
			k.load(d, plainTable, false)
			k.rename(k.create("other", ""), "b", "")
			k.resume(d, resumed)
		},
	} {
		k := newKernel()
		steps(k, k.create("a", ""))
		if devices := verifyEntries(t, verify.Config{}, k.log...).Devices; len(devices) != 1 || !devices[0].Present || devices[0].Certain {
			t.Errorf("%s: devices are %+v", name, devices)
		}
	}
}

func TestUnloggedTargetMayHaveRefusedToResume(t *testing.T) {
	k := newKernel()
	d := k.create("a", "")
	k.reload(d, plainTable)
	k.load(d, wide(linearTarget(0), linearTarget(1), cryptTarget), false)
	k.resume(d, targetRefuses)
	k.clear(d)
	if named(t, verifyEntries(t, verify.Config{DuplicatesLogged: true}, k.log...), "a").Certain {
		t.Error("the device is certain of a table that it no longer has")
	}
}

func TestAnonymousRenameAfterARetriedResume(t *testing.T) {
	k := newKernel()
	d := k.create("a", "")
	k.load(d, cryptTable, false)
	k.resume(d, targetRefuses)
	k.resume(d, resumed)
	k.rename(d, "b", "")
	k.resume(d, resumed)
	wantKinds(t, verifyEntries(t, verify.Config{DuplicatesLogged: true}, k.log...).Anomalies)
}
