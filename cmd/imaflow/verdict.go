package main

import (
	"crypto"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/verify"
)

// shortList is how many anomalies of a kind a verdict lists without --all.
const shortList = 3

func printVerdict(w io.Writer, report *verify.Report, evidence *verify.Evidence, all bool) {
	fmt.Fprintln(w, headline(report, evidence))
	if report.Records == 0 {
		fmt.Fprintln(w, "No IMA log was given, so devices and files are not judged.")
		printBoot(w, report.Boot)
		printReportFindings(w, report, all)
		return
	}
	fmt.Fprintf(w, "%s: %s, %s\n", count(report.Records, "record"), count(report.DMEvents, "device-mapper event"), count(report.Violations, "violation"))
	printReplay(w, report, evidence)
	if f := report.Files; f != nil {
		fmt.Fprintf(w, "File rules: %d passed, %d failed\n", f.Passed, f.Failed)
	}
	printBoot(w, report.Boot)
	printDevices(w, report.Devices, report.AttestedRecords > 0, all)
	printLive(w, report.Live)
	printReportFindings(w, report, all)
}

// printReplay prints the registers that the log extends, in SHA-256 unless only other banks were compared.
func printReplay(w io.Writer, report *verify.Report, evidence *verify.Evidence) {
	compared := evidence.ComparedBanks()
	banks := strings.Split(compared.String(), ",")
	if compared == 0 || compared.Has(crypto.SHA256) {
		banks = []string{"sha256"}
	}
	for _, bank := range banks {
		for _, index := range slices.Sorted(maps.Keys(report.PCRs[bank])) {
			if value := report.PCRs[bank][index]; strings.Trim(value, "0") != "" {
				fmt.Fprintf(w, "PCR %d replays to %s:%s\n", index, bank, value)
			}
		}
	}
}

func headline(report *verify.Report, evidence *verify.Evidence) string {
	var proof string
	switch {
	case report.Records == 0 && report.Boot.Attested:
		proof = "ATTESTED: the TPM's quote proves the firmware log"
	case report.AttestedRecords > 0 && report.Boot != nil && !report.Boot.Attested:
		proof = fmt.Sprintf("PARTLY ATTESTED: the TPM's quote covers %d of %d records, but not the firmware log", report.AttestedRecords, report.Records)
	case report.AttestedRecords > 0 && report.AttestedRecords == report.Records:
		proof = "ATTESTED: the TPM's quote covers the whole log"
	case report.AttestedRecords > 0:
		proof = fmt.Sprintf("PARTLY ATTESTED: the TPM's quote covers %d of %d records", report.AttestedRecords, report.Records)
	case evidence.Quote != nil:
		proof = "NOT ATTESTED: the quote does not vouch for this log"
	case report.MatchedRecords > 0:
		proof = fmt.Sprintf("NOT ATTESTED: %d of %d records replay to the expected values, but no quote was given", report.MatchedRecords, report.Records)
	default:
		proof = "NOT ATTESTED: no quote was given"
	}
	if (report.AttestedRecords > 0 || report.Boot != nil && report.Boot.Attested) && !report.NonceChecked {
		proof += " (of unknown age: no nonce was given)"
	}
	var serious uint64
	for _, a := range report.Anomalies {
		if isSerious(a) {
			serious++
		}
	}
	if serious > 0 {
		return "FAILED: " + count(serious, "serious finding") + "\n" + proof
	}
	return proof
}

func printAnomalies(w io.Writer, anomalies []verify.Anomaly, all bool) {
	if len(anomalies) == 0 {
		fmt.Fprintln(w, "\nNo anomalies.")
		return
	}
	fmt.Fprintln(w)
	for _, severity := range []verify.Severity{verify.Critical, verify.High, verify.Warning, verify.Info} {
		seen := map[string]int{}
		for _, a := range anomalies {
			if a.Severity != severity {
				continue
			}
			if seen[a.Kind]++; all || seen[a.Kind] <= shortList {
				fmt.Fprintf(w, "%-8s %s%s\n         %s\n", a.Severity, a.Kind, place(&a), printable(a.Message))
			}
		}
		for _, kind := range slices.Sorted(maps.Keys(seen)) {
			if more := seen[kind] - shortList; more > 0 && !all {
				fmt.Fprintf(w, "%-8s %s: %d more (--all lists them)\n", severity, kind, more)
			}
		}
	}
}

// place names an anomaly's record, unless it is about the boot.
func place(a *verify.Anomaly) string {
	if a.Record == 0 || strings.HasPrefix(a.Kind, "firmware_log_") || a.Kind == "boot_rule_violated" {
		return ""
	}
	return fmt.Sprintf(", record %d", a.Record)
}
