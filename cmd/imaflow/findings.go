package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify"
)

// printFindings lists findings in the order given. Without all, it shortens long runs of one kind.
func printFindings(w io.Writer, findings []verify.Finding, all bool) {
	fmt.Fprintln(w)
	seen := map[string]int{}
	for i := range findings {
		f := &findings[i]
		if seen[f.Kind]++; all || seen[f.Kind] <= shortList {
			printFinding(w, f)
		}
	}
	for _, kind := range slices.Sorted(maps.Keys(seen)) {
		if more := seen[kind] - shortList; more > 0 && !all {
			fmt.Fprintf(w, "%-8s %s: %d more (--all lists them)\n", "", kind, more)
		}
	}
}

func printFinding(w io.Writer, f *verify.Finding) {
	heading := fmt.Sprintf("%-8s %s", f.Severity, f.Kind)
	if f.Device != "" {
		heading += ", device " + f.Device
	}
	lines := []string{f.Message}
	if !f.Current {
		lines = append(lines, "The log says that the cause has gone, but that is not yet proven.")
	}
	if v := f.Waiver; v != nil && f.State == verify.FindingWaived {
		lines = append(lines, fmt.Sprintf("Waived by %s until %s: %s", v.By, v.Until.UTC().Format(time.RFC3339), v.Reason))
	}
	fmt.Fprintln(w, printable(heading))
	for _, line := range append(lines, fmt.Sprintf("%s, id %s", f.State, f.ID)) {
		fmt.Fprintf(w, "%-8s %s\n", "", printable(line))
	}
}
