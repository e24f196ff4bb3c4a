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
	printFindingsAt(w, findings, nil, all)
}

// printReportFindings prints a file's findings as status prints a host's, and then the anomalies
// that those do not tell of: further evidence, and causes that have ended.
func printReportFindings(w io.Writer, report *verify.Report, all bool) {
	messages, records := map[string]string{}, map[string]uint64{}
	for _, f := range report.Findings {
		messages[f.ID] = f.Message
	}
	others := slices.DeleteFunc(slices.Clone(report.Anomalies), func(a verify.Anomaly) bool {
		if message, untold := messages[a.Finding]; !untold || message != a.Message {
			return false
		}
		delete(messages, a.Finding)
		records[a.Finding] = a.Record
		return true
	})
	if len(report.Findings) > 0 {
		if printFindingsAt(w, report.Findings, records, all); len(others) == 0 {
			return
		}
		fmt.Fprint(w, "\nOther anomalies:")
	}
	printAnomalies(w, others, all)
}

// printFindingsAt also gives the record of each finding whose id is in records.
func printFindingsAt(w io.Writer, findings []verify.Finding, records map[string]uint64, all bool) {
	fmt.Fprintln(w)
	seen := map[string]int{}
	for i := range findings {
		f := &findings[i]
		if seen[f.Kind]++; all || seen[f.Kind] <= shortList {
			printFinding(w, f, records[f.ID])
		}
	}
	for _, kind := range slices.Sorted(maps.Keys(seen)) {
		if more := seen[kind] - shortList; more > 0 && !all {
			fmt.Fprintf(w, "%-8s %s: %d more (--all lists them)\n", "", kind, more)
		}
	}
}

func findingHeading(f *verify.Finding, record uint64) string {
	heading := fmt.Sprintf("%-8s %s", f.Severity, f.Kind)
	if record != 0 {
		heading += fmt.Sprint(", record ", record)
	}
	if f.Device != "" {
		heading += ", device " + f.Device
	}
	return heading
}

func printFinding(w io.Writer, f *verify.Finding, record uint64) {
	lines := []string{f.Message}
	if !f.Current {
		lines = append(lines, "The log says that the cause has gone, but that is not yet proven.")
	}
	if v := f.Waiver; v != nil && f.State == verify.FindingWaived {
		lines = append(lines, fmt.Sprintf("Waived by %s until %s: %s", v.By, v.Until.UTC().Format(time.RFC3339), v.Reason))
	}
	fmt.Fprintln(w, printable(findingHeading(f, record)))
	for _, line := range append(lines, fmt.Sprintf("%s, id %s", f.State, f.ID)) {
		fmt.Fprintf(w, "%-8s %s\n", "", printable(line))
	}
}
