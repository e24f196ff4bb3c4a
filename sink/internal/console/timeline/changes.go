package timeline

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

const maxChanges = 12

// Change is one difference between two tables. Before or After is empty where a table lacks the thing.
type Change struct{ What, Before, After string }

func typeOf(t read.Target) string { return cmp.Or(t.Type, "unnamed") }

func typesOf(targets []read.Target) string {
	var types []string
	for _, t := range targets {
		if !slices.Contains(types, typeOf(t)) && len(types) < 4 {
			types = append(types, typeOf(t))
		}
	}
	return cmp.Or(strings.Join(types, ", "), "a table")
}

func compare(before, after []read.Target) (changes []Change) {
	count := max(len(before), len(after))
	for i := range count {
		prefix := ""
		if count > 1 {
			prefix = fmt.Sprintf("target %d: ", i)
		}
		note := func(what, was, is string) {
			if was != is {
				changes = append(changes, Change{prefix + what, was, is})
			}
		}
		switch {
		case i >= len(before):
			note("type", "", typeOf(after[i]))
		case i >= len(after):
			note("type", typeOf(before[i]), "")
		default:
			compareTargets(before[i], after[i], note)
		}
	}
	return changes
}

func compareTargets(a, b read.Target, note func(what, was, is string)) {
	note("type", typeOf(a), typeOf(b))
	note("first sector", strconv.FormatUint(a.Begin, 10), strconv.FormatUint(b.Begin, 10))
	note("sectors", strconv.FormatUint(a.Length, 10), strconv.FormatUint(b.Length, 10))
	names := slices.AppendSeq(slices.Collect(maps.Keys(a.Attrs)), maps.Keys(b.Attrs))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		// When the type changes, every option of the old type goes with it. Only what defined it is worth a line.
		if _, kept := b.Attrs[name]; a.Type == b.Type || kept || name == "cipher_string" || name == "root_digest" {
			note(name, a.Attrs[name], b.Attrs[name])
		}
	}
}
