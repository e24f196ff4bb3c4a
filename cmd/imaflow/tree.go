package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/imaflow/imaflow/verify"
)

const (
	// shortTree is how many devices a verdict draws without --all.
	shortTree = 40
	// maxIndent keeps a very deep stack from making every line long.
	maxIndent  = 16
	sectorSize = 512
)

// A tree draws each device under those that hold its data, as lsblk does.
type tree struct {
	out io.Writer
	// above maps a major:minor to the devices that rest on it.
	above map[string][]*verify.Device
	// drawn keeps each device's cells, since it is drawn again under every device that it rests on.
	drawn  map[*verify.Device]string
	left   int
	quoted bool
}

func printDevices(w io.Writer, devices []verify.Device, quoted, all bool) {
	var shown []*verify.Device
	for i := range devices {
		if all || devices[i].Present {
			shown = append(shown, &devices[i])
		}
	}
	if len(shown) > 0 {
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "\nNAME\tMAJ:MIN\tSIZE\tTABLE\tSTATE")
		t := tree{out: table, drawn: map[*verify.Device]string{}, left: shortTree, quoted: quoted}
		if all {
			t.left = -1
		}
		t.drawAll(shown)
		_ = table.Flush() // The caller's writer keeps its error.
		if more := len(shown) - len(t.drawn); more > 0 {
			fmt.Fprintf(w, "and %d more (--all lists them)\n", more)
		}
	}
	if removed := len(devices) - len(shown); removed > 0 {
		fmt.Fprintf(w, "%s not shown (--all lists them)\n", count(uint64(removed), "removed device"))
	}
}

func (t *tree) drawAll(devices []*verify.Device) {
	present := map[string]bool{}
	for _, d := range devices {
		present[deviceNumber(d)] = present[deviceNumber(d)] || d.Present
	}
	t.above = map[string][]*verify.Device{}
	var roots []*verify.Device
	for _, d := range devices {
		root := true
		for _, lower := range dataDevices(d) {
			if present[lower] {
				t.above[lower], root = append(t.above[lower], d), false
			}
		}
		if root {
			roots = append(roots, d)
		}
	}
	// Stale tables can form a cycle, which has no root.
	for _, d := range slices.Concat(roots, devices) {
		if t.drawn[d] == "" {
			t.draw(d, "", "", 0)
		}
	}
}

func (t *tree) draw(d *verify.Device, branch, indent string, depth int) {
	if t.left == 0 {
		return
	}
	t.left--
	repeated := t.drawn[d] != ""
	if !repeated {
		t.drawn[d] = strings.Join([]string{shorten(d.Name, 48), deviceNumber(d), tableSize(d.Active), describeTable(d.Active), t.state(d)}, "\t")
	}
	fmt.Fprintln(t.out, branch+t.drawn[d])
	if repeated || !d.Present {
		return
	}
	uppers := t.above[deviceNumber(d)]
	for i, upper := range uppers {
		fork, trunk := "├─", "│ "
		if i == len(uppers)-1 {
			fork, trunk = "└─", "  "
		}
		if depth >= maxIndent {
			trunk = ""
		}
		t.draw(upper, indent+fork, indent+trunk, depth+1)
	}
}

func (t *tree) state(d *verify.Device) string {
	var words []string
	if d.Attested {
		words = append(words, "attested")
	} else if t.quoted {
		words = append(words, "NOT attested")
	}
	switch {
	case !d.Present && d.Certain:
		words = append(words, "removed")
	case !d.Present:
		words = append(words, "removed, may be back")
	case d.Certain:
		words = append(words, "certain")
	default:
		words = append(words, "uncertain ("+count(uint64(len(d.Candidates)), "candidate")+")")
	}
	return strings.Join(words, ", ")
}

func deviceNumber(d *verify.Device) string {
	if d.Unnumbered {
		return "?"
	}
	return fmt.Sprintf("%d:%d", d.Major, d.Minor)
}

func dataDevices(d *verify.Device) (numbers []string) {
	if d.Active == nil {
		return nil
	}
	for _, target := range d.Active.Targets {
		numbers = append(numbers, target.DataDevices...)
	}
	slices.Sort(numbers)
	return slices.Compact(numbers)
}

func describeTable(table *verify.Table) string {
	switch {
	case table == nil:
		return "-"
	case len(table.Targets) == 0:
		return "unknown"
	}
	var types []string
	for _, target := range table.Targets {
		types = append(types, cmp.Or(target.Type, "unnamed"))
	}
	slices.Sort(types)
	text := shorten(strings.Join(slices.Compact(types), "+"), 32)
	attrs := table.Targets[0].Attrs
	switch {
	case !table.Complete:
		return fmt.Sprintf("%s (%d of %d targets logged)", text, len(table.Targets), table.NumTargets)
	case len(table.Targets) > 1:
		return fmt.Sprintf("%s (%d targets)", text, len(table.Targets))
	case text == "verity":
		return text + " " + shorten(attrs["root_digest"], 17)
	default:
		return strings.TrimSpace(text + " " + shorten(cmp.Or(attrs["cipher_string"], attrs["raid_type"]), 32))
	}
}

func tableSize(table *verify.Table) string {
	if table == nil || !table.Complete {
		return "-"
	}
	last := table.Targets[len(table.Targets)-1]
	size, units := (float64(last.Begin)+float64(last.Len))*sectorSize, "BKMGTPEZ"
	for ; size >= 1024 && len(units) > 1; units = units[1:] {
		size /= 1024
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", size), ".0") + units[:1]
}

// shorten makes a host's text printable and at most width characters long.
func shorten(text string, width int) string {
	runes := []rune(printable(text))
	if len(runes) > width {
		return string(runes[:width-1]) + "…"
	}
	return string(runes)
}
