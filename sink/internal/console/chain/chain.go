// Package chain says which links, from a host's key to its files, the stored data proves.
// A link is proven only if nothing speaks against it and the link that it rests on is proven.
package chain

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
	"github.com/imaflow/imaflow/verify"
)

// State is how a link stands.
type State string

// The states.
const (
	Proven     State = "proven"
	Failed     State = "failed"
	NotChecked State = "not checked"
)

// Link is one step of the proof.
type Link struct {
	Part  Part
	State State
	// Note says why, in a sentence that holds no text of the host's.
	Note string
	// Finding is the id of the finding that decided the state, if one did.
	Finding string
}

// Of returns a host's links, in the order of their parts.
func Of(h *read.Host, now time.Time) [partCount]Link {
	var links [partCount]Link
	for part := range partCount {
		link, decided := byFindings(h.Findings, part)
		if !decided {
			link = byEvidence(h, part, links[Quote].State == Proven, now)
		}
		link.Part = part
		links[part] = link
	}
	return links
}

// byFindings decides a link that a finding speaks against. A waiver excuses a breach, but proves nothing.
func byFindings(findings []read.Finding, part Part) (link Link, decided bool) {
	for _, f := range findings {
		state := effect(f)
		if partOf(f.Kind) != part || state == Proven || decided && (state != Failed || link.State == Failed) {
			continue
		}
		link, decided = Link{State: state, Note: Heading(f.Kind, f.Wanted) + ".", Finding: f.ID}, true
		if f.Waived() {
			link.Note += " This is waived."
		} else if state == Failed && !f.Serious() {
			link.Note += " This alone does not end trust."
		}
	}
	return link, decided
}

// effect returns the best state that a finding leaves its link in.
func effect(f read.Finding) State {
	switch {
	case f.Class == "tamper", f.Class == "policy", f.Kind == "log_gap", f.Kind == "live_mismatch":
		return Failed
	case f.Serious():
		return NotChecked
	case f.Severity == string(verify.Info), f.Kind == "violation", f.Kind == "weak_bank":
		return Proven
	default:
		return NotChecked
	}
}

func unchecked(note string) Link { return Link{State: NotChecked, Note: note} }
func proven(note string) Link    { return Link{State: Proven, Note: note} }

func byEvidence(h *read.Host, part Part, quoted bool, now time.Time) Link {
	switch {
	case part == Key:
		return key(h.Log)
	case part == Quote:
		return quote(h, now)
	case !quoted:
		return unchecked("It needs a fresh quote of the log.")
	case !listsAllFindings(h):
		return unchecked("The host has more findings than are listed.")
	case !verdictExplained(h):
		return unchecked("The host awaits a verdict under the present rules.")
	case part == Boot:
		return boot(h)
	case part == Devices:
		return devices(h)
	case slices.Contains(h.Verdict.Checked, "files"):
		return proven("The attested files pass the rules.")
	default:
		return unchecked("No file rule has judged this host.")
	}
}

// verdictExplained is false for "unknown" without a finding to cause it. What was judged may then
// have been judged under a policy or labels that have since been replaced.
func verdictExplained(h *read.Host) bool {
	return h.Verdict.Verdict != string(verify.Unknown) ||
		slices.ContainsFunc(h.Findings, func(f read.Finding) bool { return f.Serious() && !f.Waived() })
}

// standsForTheRest begins the message of the finding that a host gets when it has too many.
const standsForTheRest = "The host has more findings than are listed"

func listsAllFindings(h *read.Host) bool {
	var open uint64
	for _, f := range h.Findings {
		if strings.HasPrefix(f.Message, standsForTheRest) {
			return false
		}
		if !f.Waived() {
			open++
		}
	}
	return open >= h.Verdict.OpenFindings
}

func key(log read.Log) Link {
	switch {
	case log.Status == "":
		return unchecked("The host has sent nothing.")
	case log.KeySource == "" || log.LastQuote == nil:
		return unchecked("No quote has been verified with a key of this host.")
	case log.KeySource == "ek":
		return proven("It lives in the TPM that the inventory names.")
	case log.KeySource == "enrolled":
		return proven("An operator enrolled it, and it has signed a quote.")
	case log.KeySource == "first-use":
		return unchecked("It was taken on first use. Nothing ties it to this host's TPM.")
	default:
		return unchecked("Nothing is known to tie it to this host's TPM.")
	}
}

func quote(h *read.Host, now time.Time) Link {
	log := h.Log
	switch {
	case log.Status == "broken":
		return Link{State: Failed, Note: "The log has a gap, or does not match the TPM."}
	case log.LastQuote == nil || log.AttestedRecords == 0:
		return unchecked("No quote has attested this log.")
	case log.Status != "attested" && log.Status != "pending":
		return unchecked("A new quote is overdue.")
	case h.Verdict.Trusted():
	case log.PendingBootID != "":
		return unchecked("The host claims a new boot, which no quote has attested.")
	case !log.Fresh:
		return unchecked("The last quote was not over a recent beacon, so it may be of any age.")
	case !now.Before(h.Verdict.ValidUntil.Add(-max(log.LastSeen.Sub(*log.LastQuote), 0))):
		// Any message, even a forged one, extends the validity of a verdict that is not "trusted".
		return unchecked("The last quote is too old to show the present.")
	}
	if log.AttestedRecords < log.Records {
		return proven(fmt.Sprintf("The TPM vouches for %d of %d records. The rest wait for a quote.", log.AttestedRecords, log.Records))
	}
	return proven("The TPM vouches for every record of the log.")
}

func boot(h *read.Host) Link {
	switch judged := slices.Contains(h.Verdict.Checked, "boot"); {
	case h.Boot.Attested && judged:
		return proven("The firmware log matches the TPM and passes the rules.")
	case h.Boot.Attested:
		return unchecked("The firmware log matches the TPM, but no boot rule has judged it.")
	case h.Boot.BootID != "":
		return unchecked("No quote has attested the firmware log.")
	default:
		return unchecked("The host has sent no firmware log.")
	}
}

func devices(h *read.Host) Link {
	switch {
	case !slices.Contains(h.Verdict.Checked, "devices"):
		return unchecked("The device rules have yet to judge this host.")
	case len(h.Devices) == 0:
		return unchecked("The log shows no device.")
	case slices.ContainsFunc(h.Devices, func(d read.Device) bool { return !d.Attested || d.Pending }):
		return unchecked("A change to a device waits for its quote.")
	case slices.ContainsFunc(h.Devices, func(d read.Device) bool { return d.LiveState == "differs" || len(d.LiveFaults) > 0 }):
		return unchecked("Live status speaks against a device, though no finding is open.")
	case slices.ContainsFunc(h.Devices, func(d read.Device) bool { return !d.Certain }):
		return proven("Every logged table passes the rules. Which one is active is uncertain for some devices.")
	default:
		return proven("Every device is attested and passes the rules.")
	}
}
