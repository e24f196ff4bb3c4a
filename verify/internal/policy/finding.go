package policy

import (
	"fmt"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/device"
)

// Finding is one breach of one rule.
type Finding struct {
	Kind, Severity, Rule string
	// Device is the device's name as the host gave it. Message quotes all text from the host.
	Device        string
	Message       string
	Found, Wanted string
	// Lasts marks something that is missing, which is no breach once it is there.
	Lasts bool
	// about is the device that State or Recheck found it in.
	about *device.View
}

const (
	kindWeakCipher         = "weak_cipher"
	kindVerityCorrupt      = "verity_corrupt"
	kindVerityNotEnforcing = "verity_not_enforcing"
	kindProtectionRemoved  = "protection_removed"
	kindDegraded           = "degraded"
	kindRuleViolated       = "rule_violated"
	kindRequiredMissing    = "required_device_missing"
)

const (
	info     = "info"
	warning  = "warning"
	high     = "high"
	critical = "critical"
)

var severities = []string{info, warning, high, critical}

// A stored finding is told from those about tables by what it wanted.
const (
	wantedStay      = "it to stay "
	wantedUnderRule = "a protected device to stay under the rule"
)

func wantedNo(operation string) string { return "no " + operation }

const notMeasured = "not measured"

const (
	adviceRestore    = "Restore the device, or change the rule if this was meant."
	adviceUnmeasured = "The kernel did not log this, so it cannot be proven. Use a table that the kernel measures, or narrow the rule."
	adviceOperation  = "Find out who did this on the host, or change the rule if it was meant."
)

// breach is what a check found, before it is tied to a device and a rule.
type breach struct {
	// what completes the sentence "Device NAME ...".
	what          string
	found, wanted string
	advice        string
}

func (b breach) finding(kind, severity, rule string, device []byte) Finding {
	return Finding{
		Kind: kind, Severity: severity, Rule: rule, Device: string(device), Found: b.found, Wanted: b.wanted,
		Message: fmt.Sprintf("Device %q %s; rule %q wants %s. %s", device, b.what, rule, b.wanted, b.advice),
	}
}

var unloggedTable = breach{
	what: "has a table that is not wholly in the log", found: notMeasured,
	wanted: "every target measured", advice: adviceUnmeasured,
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

const listItemsShown = 6

// joinSome keeps a message short however long the list is.
func joinSome(items []string, separator string) string {
	if len(items) <= listItemsShown {
		return strings.Join(items, separator)
	}
	return fmt.Sprintf("%s%s%d more", strings.Join(items[:listItemsShown], separator), separator, len(items)-listItemsShown)
}
