package policy

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/device"
)

// maxStackDepth is far above any real stack, and bounds the recursion on an invented one.
const maxStackDepth = 64

// stacks follows a device's data down through the devices beneath it.
type stacks struct {
	byNumber map[string][]*device.View
	// gaps remembers each answer, so that devices shared by many are walked once.
	gaps map[stackQuestion]string
}

type stackQuestion struct {
	number string
	want   device.Protections
	// past asks about the devices that a removed one stood on, which may be gone as well.
	past bool
}

func newStacks(devices []device.View) *stacks {
	s := &stacks{byNumber: make(map[string][]*device.View), gaps: make(map[stackQuestion]string)}
	for i := range devices {
		number := fmt.Sprintf("%d:%d", devices[i].Major, devices[i].Minor)
		s.byNumber[number] = append(s.byNumber[number], &devices[i])
	}
	return s
}

func (s *stacks) judge(d *device.View, want device.Protections) (breach, bool) {
	gap := s.deviceGap(d, want, !d.Present, 0)
	if gap == "" {
		return breach{}, false
	}
	what := "is not shown to rest on " + joinProtections(want, " or ") + ": " + gap
	if !d.Present {
		what = "was removed, may be back unlogged, and " + what
	}
	return breach{
		what: what, found: gap, wanted: "all of its data on " + joinProtections(want, " or "),
		advice: "Move the data onto a protected device, or narrow the rule.",
	}, true
}

// deviceGap names a place where the device's data is not shown to be protected, if there is one.
func (s *stacks) deviceGap(d *device.View, want device.Protections, past bool, depth int) string {
	tables := liveTables(d)
	if depth > 0 {
		// A table names the devices beneath it by number.
		tables = tablesAtNumber(d)
	}
	if len(tables) == 0 {
		return fmt.Sprintf("%q has no active table", d.Name)
	}
	for _, t := range tables {
		gap := ""
		if !t.Complete || len(t.Targets) == 0 {
			gap = fmt.Sprintf("the table of %q is not wholly in the log", d.Name)
		}
		for i := 0; gap == "" && i < len(t.Targets); i++ {
			gap = s.targetGap(d, &t.Targets[i], want, past, depth)
		}
		if gap != "" && t != d.Active && d.Present {
			return fmt.Sprintf("%q may have gone back to an earlier table, where %s", d.Name, gap)
		}
		if gap != "" {
			return gap
		}
	}
	return ""
}

func (s *stacks) targetGap(d *device.View, t *device.TargetView, want device.Protections, past bool, depth int) string {
	switch {
	case t.Type == "":
		return fmt.Sprintf("target %d of %q tells IMA nothing", t.Index, d.Name)
	case t.Truncated:
		return fmt.Sprintf("the kernel cut the record of target %d of %q short", t.Index, d.Name)
	case device.ProtectionOf([]byte(t.Type))&want != 0:
		if protectsNothing(t) {
			return fmt.Sprintf("the %s target of %q is set to protect nothing", t.Type, d.Name)
		}
		return ""
	case len(t.DataDevices) == 0:
		return fmt.Sprintf("the kernel does not measure what lies beneath the %q target of %q", t.Type, d.Name)
	}
	for _, number := range t.DataDevices {
		if !slices.ContainsFunc(s.byNumber[number], func(lower *device.View) bool { return past || lower.Present }) {
			return fmt.Sprintf("%q keeps data on %q, which is no measured device-mapper device", d.Name, number)
		}
		if gap := s.numberGap(stackQuestion{number, want, past}, depth+1); gap != "" {
			return gap
		}
	}
	return ""
}

func protectsNothing(t *device.TargetView) bool {
	row := rowOf(t)
	// In recovery mode, integrity checks no tags.
	return t.Type == "crypt" && readCipher(&row).null || t.Attrs["verity_mode"] == ignoreCorruption || t.Type == "integrity" && t.Attrs["mode"] == "R"
}

// StillRests reports whether all the data of a device's newest table passes through each of the
// protections beneath it. A device that is exempt from protection_removed does not count.
func (j *Judge) StillRests(devices []device.View, major, minor uint32, lost device.Protections) bool {
	at := slices.IndexFunc(devices, func(d device.View) bool { return d.Present && d.Major == major && d.Minor == minor })
	if at < 0 {
		return false
	}
	newest := device.View{Certain: true, Active: cmp.Or(devices[at].Inactive, devices[at].Active)}
	s := newStacks(slices.DeleteFunc(devices, func(d device.View) bool {
		return d.Major == major && d.Minor == minor || slices.ContainsFunc(j.builtins, func(b builtin) bool {
			return b.check.kind == kindProtectionRemoved && b.exempts(identityOf(&d))
		})
	}))
	for _, p := range [...]device.Protections{device.Crypt, device.Verity, device.Integrity} {
		if lost&p != 0 && s.deviceGap(&newest, p, false, 0) != "" {
			return false
		}
	}
	return true
}

func (s *stacks) numberGap(q stackQuestion, depth int) string {
	if gap, asked := s.gaps[q]; asked {
		return gap
	}
	gap := fmt.Sprintf("the stack through %q never ends", q.number)
	if depth > maxStackDepth {
		return gap
	}
	s.gaps[q] = gap
	for _, d := range s.byNumber[q.number] {
		if !q.past && !d.Present {
			continue
		}
		// Minors are reused, so any holder of the number may be the one a removed device stood on.
		if gap = s.deviceGap(d, q.want, q.past, depth); q.past == (gap == "") {
			break
		}
	}
	s.gaps[q] = gap
	return gap
}
