package policy

import (
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/device"
)

const kindNotMeasured = "dm_not_measured"

// NotMeasured returns the finding for a log with no device-mapper event, and the grace that it has.
func (j *Judge) NotMeasured() (f Finding, grace time.Duration) {
	f = Finding{
		Kind: kindNotMeasured, Severity: warning, Lasts: true,
		Message: "The log has no device-mapper event, so no device was checked. Either the host has none, or IMA does not measure them: run `imaflow-agent doctor` on it.",
	}
	grace = defaultGrace
	if j.keylime != nil && len(j.keylime.rules) > 0 {
		f.Severity = high
	}
	for _, r := range j.rules {
		if (r.required || r.devices.name != nil || r.devices.uuid != nil) && (r.severity == high || r.severity == critical) {
			if f.Severity != high || r.grace > grace {
				grace = r.grace
			}
			f.Severity = high
		}
	}
	if f.Severity == high {
		f.Message += " The policy has rules for devices, and none could be applied."
	}
	return f, grace
}

const whyUnlogged = "has a table that the kernel did not log, as happens when dm-mod.create= on its command line makes the device"

func isUnknown(t *device.TableView) bool { return t.Unlogged && !t.Complete }

// unlogged judges the tables that the kernel made by itself. No event did, since only the command
// line can say what they are, and that may come later.
func (j *Judge) unlogged(devices []device.View, sinceBoot time.Duration, dst []Finding) (findings []Finding, again bool) {
	for i := range devices {
		d := &devices[i]
		tables := liveTables(d)
		switch {
		case !d.Present || !slices.ContainsFunc(tables, func(t *device.TableView) bool { return t.Unlogged }):
			continue
		case !slices.ContainsFunc(tables, isUnknown):
			dst = j.Recheck(devices[i:i+1], dst)
			continue
		}
		for _, r := range j.rules {
			switch b, found := r.table(nil, true); {
			case !found || !r.maySelect(d):
			case sinceBoot < r.grace:
				again = true
			default:
				b.what = whyUnlogged
				dst = r.violated(b, identityOf(d).name, dst)
				dst[len(dst)-1].Lasts = true
			}
		}
	}
	return dst, again
}
