package policy

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// fault is a breach of a built-in rule with its default severity.
type fault struct {
	breach
	severity string
}

type builtinCheck struct {
	kind string
	// guards are the protections that a device could shed unseen under an exempt name.
	guards device.Protections
	// atUpdate marks the checks of status, which can change while a table is live.
	atUpdate bool
	row      func(*builtin, *decode.Target) *fault
	options  []string
}

var builtinChecks = [...]builtinCheck{
	{kind: kindWeakCipher, guards: device.Crypt, row: (*builtin).weakCipher, options: []string{"min_key_bits", "allow"}},
	{kind: kindVerityCorrupt, guards: device.Verity, atUpdate: true, row: (*builtin).verityCorrupt},
	{kind: kindVerityNotEnforcing, guards: device.Verity, row: (*builtin).verityNotEnforcing, options: []string{"allow"}},
	{kind: kindProtectionRemoved, guards: device.Crypt | device.Verity | device.Integrity},
	{kind: kindDegraded, atUpdate: true, row: (*builtin).degraded, options: []string{"max_failed"}},
}

// builtin is a built-in rule with a policy's adjustments.
type builtin struct {
	check    *builtinCheck
	off      bool
	severity string
	exempt   []exemption

	allow      matcher
	minKeyBits uint64
	maxFailed  uint64
}

type exemption struct {
	hosts   Hosts
	devices selector
}

func (b *builtin) exempts(id identity) bool {
	for i := range b.exempt {
		if b.exempt[i].devices.selects(id) {
			return true
		}
	}
	return false
}

func (b *builtin) event(e *Event, dst []Finding) []Finding {
	var found *fault
	switch {
	case e.DM.Kind == decode.Rename:
		return b.rename(e, dst)
	case b.check.row == nil:
		return b.protectionRemoved(e, dst)
	case e.DM.Kind == decode.Load || b.check.atUpdate:
		found = b.worst(e.DM.Targets)
	}
	if found == nil {
		return dst
	}
	return b.report(found, e.before(), dst)
}

// rename keeps an exempt name from serving as a hiding place, in either direction.
func (b *builtin) rename(e *Event, dst []Finding) []Finding {
	from, to := e.before(), e.after()
	switch was, is := b.exempts(from), b.exempts(to); {
	case was && !is:
		return b.report(b.worst(e.Active), to, dst)
	case is && !was && protectionsIn(e.Active)&b.check.guards != 0:
		return b.report(&fault{severity: high, breach: breach{
			what:  fmt.Sprintf("was renamed to %s, which is exempt", describeRename(from, to)),
			found: string(to.name), wanted: wantedUnderRule, advice: adviceOperation,
		}}, from, dst)
	}
	return dst
}

func (b *builtin) report(f *fault, id identity, dst []Finding) []Finding {
	if f == nil || b.exempts(id) {
		return dst
	}
	return append(dst, f.finding(b.check.kind, cmp.Or(b.severity, f.severity), b.check.kind, id.name))
}

func (b *builtin) worst(rows []decode.Target) (worst *fault) {
	if b.check.row == nil {
		return nil
	}
	for i := range rows {
		f := b.check.row(b, &rows[i])
		if f != nil && (worst == nil || slices.Index(severities, f.severity) > slices.Index(severities, worst.severity)) {
			worst = f
		}
	}
	return worst
}

// protectionRemoved is a warning at most where an honest host would log just the same.
func (b *builtin) protectionRemoved(e *Event, dst []Finding) []Finding {
	if e.Lost == 0 || b.exempts(e.before()) {
		return dst
	}
	dst = b.report(lossOf(e.Lost), e.before(), dst)
	f := &dst[len(dst)-1]
	switch {
	case e.StillRests:
		f.Message = fmt.Sprintf("Device %q was reloaded without a %s target of its own, but all of its data still rests on one. Online `cryptsetup reencrypt` does this.", e.Name, f.Wanted)
	case e.Recreated:
		f.Message += " It was removed in between, so it may be a new device of the same name; the kernel does not log an identical re-creation."
	default:
		return dst
	}
	if f.Severity != info {
		f.Severity = warning
	}
	return dst
}

func lossOf(lost device.Protections) *fault {
	names := joinProtections(lost, " and ")
	return &fault{severity: critical, breach: breach{
		what: "was reloaded with a table that drops its " + names + " protection", found: "no " + joinProtections(lost, " or "), wanted: names,
		advice: "Treat the host as compromised unless this was planned, and restore the table.",
	}}
}

func hasAttr(row *decode.Target, key, value string) bool {
	found, _ := row.Attr(key)
	return string(found) == value
}

func (*builtin) verityCorrupt(row *decode.Target) *fault {
	if string(row.Name) != "verity" || !hasAttr(row, "hash_failed", "C") {
		return nil
	}
	return &fault{severity: critical, breach: breach{
		what: "has blocks that failed verity's check (hash_failed=C)", found: "hash_failed=C", wanted: "hash_failed=V",
		advice: "Take the host out of service, check the disk and write the image again.",
	}}
}

const (
	ignoreCorruption = "ignore_corruption"
	checkAtMostOnce  = "check_at_most_once"
)

func (b *builtin) verityNotEnforcing(row *decode.Target) *fault {
	if string(row.Name) != "verity" {
		return nil
	}
	var severity, what, option string
	switch {
	case hasAttr(row, "verity_mode", ignoreCorruption) && !b.tolerates(ignoreCorruption):
		severity, what, option = high, "serves blocks that fail verity's check", ignoreCorruption
	case row.Truncated && !b.tolerates(ignoreCorruption):
		// The mode comes last, after a salt and a key description of any length.
		return &fault{severity: high, breach: breach{
			what: "has a verity target whose record was cut before its mode", found: notMeasured,
			wanted: "verity without " + ignoreCorruption, advice: "Check the table on the host with dmsetup table.",
		}}
	case hasAttr(row, checkAtMostOnce, "y") && !b.tolerates(checkAtMostOnce):
		severity, what, option = warning, "checks each block only on its first read", checkAtMostOnce
	default:
		return nil
	}
	return &fault{severity: severity, breach: breach{
		what: what + " (" + option + ")", found: option, wanted: "verity without " + option,
		advice: "Open the device again without that option.",
	}}
}

func (b *builtin) tolerates(value string) bool {
	return b.allow != nil && b.allow.accepts([]byte(value))
}

func (b *builtin) degraded(row *decode.Target) *fault {
	var failed func(key, value []byte) bool
	advice, tolerated := "Check the disks and paths, and replace what has failed.", b.maxFailed
	switch string(row.Name) {
	case "raid":
		failed = raidLegFailed
	case "mirror":
		failed = mirrorLegFailed
	case "multipath":
		if failed = pathFailed; hasNoPath(row) {
			return &fault{severity: warning, breach: breach{what: "has a multipath target with no path", found: "no path", wanted: "a path", advice: advice}}
		}
	case "striped":
		failed, tolerated = stripeFailed, 0
	case "cache":
		failed, tolerated, advice = cacheFailed, 0, "Repair the cache's metadata."
	case "snapshot", "snapshot-merge":
		failed, tolerated, advice = snapshotFailed, 0, "The snapshot cannot be trusted: remove it and take another."
	case "thin":
		failed, tolerated, advice = thinFailed, 0, "Repair the volume's pool."
	default:
		return nil
	}
	var failures uint64
	for _, a := range row.Attrs {
		if failed(a.Key, a.Value) {
			failures++
		}
	}
	if failures <= tolerated {
		return nil
	}
	var pairs []string
	for _, a := range row.Attrs {
		if failed(a.Key, a.Value) {
			pairs = append(pairs, string(a.Key)+"="+string(a.Value))
		}
	}
	found, wanted := joinSome(pairs, ", "), "no failure"
	if tolerated > 0 {
		wanted = fmt.Sprintf("at most %d failed", tolerated)
	}
	return &fault{severity: warning, breach: breach{
		what: fmt.Sprintf("has a degraded %s target (%q)", row.Name, found), found: found, wanted: wanted, advice: advice,
	}}
}

func isStatus(key []byte, prefix string) bool {
	return bytes.HasSuffix(key, []byte("_status")) && bytes.HasPrefix(key, []byte(prefix))
}

// A RAID leg is A (in sync), a (alive and syncing), D (dead) or - (missing).
func raidLegFailed(key, value []byte) bool {
	return isStatus(key, "raid_device_") && string(value) != "A" && string(value) != "a"
}

// Every letter but A names an error on a mirror's leg: S is a failed sync, not one under way.
func mirrorLegFailed(key, value []byte) bool {
	return isStatus(key, "mirror_device_") && string(value) != "A"
}

func stripeFailed(key, value []byte) bool { return isStatus(key, "stripe_") && string(value) != "A" }

func pathFailed(key, value []byte) bool {
	return bytes.HasPrefix(key, []byte("is_active_")) && string(value) != "A"
}

func hasNoPath(row *decode.Target) bool {
	_, described := row.Attr("nr_priority_groups")
	return described && !row.Truncated && !slices.ContainsFunc(row.Attrs, func(a decode.Attr) bool {
		return bytes.HasPrefix(a.Key, []byte("is_active_")) || bytes.HasPrefix(a.Key, []byte("path_name_"))
	})
}

func cacheFailed(key, value []byte) bool {
	return string(key) == "metadata_mode" && string(value) == "fail"
}

// Only live status describes a thin volume, and only once its pool has failed.
func thinFailed(key, value []byte) bool { return string(key) == "status" && string(value) == "Fail" }

func snapshotFailed(key, value []byte) bool {
	switch string(key) {
	case "snap_valid":
		return string(value) == "n"
	case "snap_merge_failed", "snapshot_overflowed":
		return string(value) == "y"
	}
	return false
}
