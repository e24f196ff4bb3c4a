package read

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// The most that is read of one host.
const (
	MaxDevices      = 200
	MaxEvents       = 200
	MaxFileFailures = 20
	maxTargets      = 4000
	maxResolved     = 10
)

// Host is all that the console shows of one host.
type Host struct {
	Pulse
	// Verdict has no Host if the host is retired or was never heard of.
	Verdict Verdict
	Log     Log
	// Boot has no BootID if the host sent no firmware log.
	Boot Boot
	// Findings are open or waived, the worst first. Resolved has the last few others.
	Findings, Resolved []Finding
	// Devices are those present. The doubtful come first, so that a limit does not hide them.
	Devices []Device
	// Events, Targets and Anomalies are the last of the current boot, the newest first.
	Events       []Event
	Targets      []Target
	Anomalies    []Anomaly
	FileFailures []FileFailure
}

// Log is the state of a host's log. It has no Status if the host has sent nothing.
type Log struct {
	BootID          string     `ch:"boot_id"`
	PendingBootID   string     `ch:"pending_boot_id"`
	Status          string     `ch:"status"`
	Records         uint64     `ch:"records"`
	AttestedRecords uint64     `ch:"attested_records"`
	LastSeen        time.Time  `ch:"last_seen"`
	LastQuote       *time.Time `ch:"last_quote"`
	Fresh           bool       `ch:"fresh"`
	KeySource       string     `ch:"key_source"`
	Stream          uint64     `ch:"stream"`
}

// Boot is what the firmware log says of the current boot.
type Boot struct {
	BootID     string `ch:"boot_id"`
	Attested   bool   `ch:"attested"`
	SecureBoot bool   `ch:"secure_boot"`
	Cmdline    string `ch:"cmdline"`
	Kernel     string `ch:"kernel"`
}

// Finding is a row of the view findings.
type Finding struct {
	ID       string     `ch:"id"`
	Class    string     `ch:"class"`
	Kind     string     `ch:"kind"`
	Severity string     `ch:"severity"`
	State    string     `ch:"state"`
	Device   string     `ch:"device"`
	Rule     string     `ch:"rule"`
	Message  string     `ch:"message"`
	Found    string     `ch:"found"`
	Wanted   string     `ch:"wanted"`
	Current  bool       `ch:"current"`
	Attested bool       `ch:"attested"`
	Opened   time.Time  `ch:"opened"`
	Resolved *time.Time `ch:"resolved"`

	WaivedBy     string     `ch:"waiver_by"`
	WaiverReason string     `ch:"waiver_reason"`
	WaivedUntil  *time.Time `ch:"waiver_until"`
}

// Serious reports whether the finding keeps its host from being trusted, unless it is waived.
func (f Finding) Serious() bool { return verify.Severity(f.Severity).AtLeast(verify.High) }

// Waived reports whether a waiver covers the finding.
func (f Finding) Waived() bool { return f.State == string(verify.FindingWaived) }

// Device is a row of the view devices.
type Device struct {
	Name       string   `ch:"name"`
	Number     string   `ch:"number"`
	Attested   bool     `ch:"attested"`
	Certain    bool     `ch:"certain"`
	Pending    bool     `ch:"pending"`
	Complete   bool     `ch:"complete"`
	Candidates uint64   `ch:"candidate_count"`
	Types      []string `ch:"types"`
	// Beneath has the major:minor numbers that hold its data.
	Beneath    []string   `ch:"beneath"`
	RootDigest string     `ch:"root_digest"`
	Cipher     string     `ch:"cipher_string"`
	LiveState  string     `ch:"live_state"`
	LiveFaults []string   `ch:"live_faults"`
	LiveTime   *time.Time `ch:"live_time"`
}

// Event is a row of the view dm_events.
type Event struct {
	Record     uint64    `ch:"record"`
	Time       time.Time `ch:"time"`
	Event      string    `ch:"event"`
	Name       string    `ch:"name"`
	NewName    string    `ch:"new_name"`
	Number     string    `ch:"number"`
	TableHash  string    `ch:"table_hash"`
	NumTargets uint32    `ch:"num_targets"`
	Attested   bool      `ch:"attested"`
}

// Target is a row of the view dm_targets.
type Target struct {
	Record    uint64            `ch:"record"`
	Attested  bool              `ch:"attested"`
	TableHash string            `ch:"table_hash"`
	Index     uint32            `ch:"target_index"`
	Begin     uint64            `ch:"target_begin"`
	Length    uint64            `ch:"target_len"`
	Type      string            `ch:"target_name"`
	Attrs     map[string]string `ch:"attrs"`
}

// Anomaly is a row of the view anomalies.
type Anomaly struct {
	Record   uint64    `ch:"record"`
	Time     time.Time `ch:"time"`
	Kind     string    `ch:"kind"`
	Severity string    `ch:"severity"`
	Device   string    `ch:"device"`
}

// FileFailure is a row of the view file_failures.
type FileFailure struct {
	Name     string `ch:"name"`
	Digest   string `ch:"sum"`
	Reason   string `ch:"reason"`
	Rule     string `ch:"rule"`
	Attested bool   `ch:"attested"`
}

const (
	thisHost       = ` host = {host:String} `
	thisStream     = thisHost + `AND stream = {stream:UInt64} `
	thisBoot       = thisHost + `AND boot_id = {boot:String} `
	numberSQL      = `concat(toString(major), ':', toString(minor)) AS number`
	findingColumns = `id, class, kind, severity, state, device, rule, message, details['found'] AS found, details['wanted'] AS wanted,
		current, attested, opened, resolved, waiver_by, waiver_reason, waiver_until`
)

// ReadHost reads one host. It is no error if nothing is known of it.
func ReadHost(ctx context.Context, db *reader.DB, now time.Time, id string) (*Host, error) {
	b, h := newBatch(ctx, db, now), new(Host)
	b.params["host"] = id
	// The log comes first, so that the other queries agree on which boot is current.
	one(b, &h.Log, `SELECT boot_id, pending_boot_id, status, records, attested_records, last_seen, last_quote, fresh, key_source, stream
		FROM hosts WHERE`+thisHost)
	if err := b.Wait(); err != nil {
		return nil, err
	}
	b = newBatch(ctx, db, now)
	b.params["host"], b.params["boot"], b.params["stream"] = id, h.Log.BootID, strconv.FormatUint(h.Log.Stream, 10)
	one(b, &h.Pulse, pulseSQL)
	one(b, &h.Verdict, `SELECT `+verdictColumns+` FROM verdicts WHERE`+thisHost)
	one(b, &h.Boot, `SELECT boot_id, attested, secure_boot, cmdline, kernel FROM boots WHERE`+thisBoot+`LIMIT 1`)
	all(b, &h.Findings, fmt.Sprintf(`SELECT %s FROM findings WHERE %s
		ORDER BY state = 'resolved', resolved DESC, state, %s DESC, opened, id LIMIT 2000`,
		findingColumns, thisHost, severityRank("severity")))
	all(b, &h.Devices, fmt.Sprintf(`SELECT name, %s, attested, certain, pending, complete, length(candidates) AS candidate_count,
			arrayDistinct(target_names) AS types, arrayDistinct(arrayFlatten(target_data_devices)) AS beneath,
			root_digest, cipher_string, live_state, live_faults, live_time
		FROM devices WHERE %s AND present
		ORDER BY attested AND NOT pending, live_state != 'differs' AND empty(live_faults), certain, major, minor LIMIT %d`, numberSQL, thisHost, MaxDevices))
	all(b, &h.Events, fmt.Sprintf(`SELECT record, time, event, name, new_name, %s, table_hash, num_targets, attested
		FROM dm_events WHERE %s ORDER BY record DESC, attested LIMIT %d`, numberSQL, thisStream, MaxEvents))
	all(b, &h.Targets, fmt.Sprintf(`SELECT record, attested, table_hash, target_index, target_begin, target_len, target_name, attrs
		FROM dm_targets WHERE %s ORDER BY record DESC, target_index DESC LIMIT %d`, thisStream, maxTargets))
	all(b, &h.Anomalies, fmt.Sprintf(`SELECT record, time, kind, severity, device FROM anomalies WHERE %s
		ORDER BY time DESC, record DESC LIMIT %d`, thisBoot, MaxEvents))
	all(b, &h.FileFailures, fmt.Sprintf(`SELECT name, concat(algorithm, ':', digest) AS sum, reason, rule, attested
		FROM file_failures WHERE %s AND current ORDER BY kind = 'file_denied' DESC, record LIMIT %d`, thisHost, MaxFileFailures))
	if err := b.Wait(); err != nil {
		return nil, err
	}
	h.settle(now)
	return h, nil
}

// settle sets the resolved findings apart, and lets the worse of two answers stand where the
// verdict and the findings were read on either side of a change.
func (h *Host) settle(now time.Time) {
	if first := slices.IndexFunc(h.Findings, func(f Finding) bool { return f.State == string(verify.FindingResolved) }); first >= 0 {
		h.Findings, h.Resolved = h.Findings[:first], h.Findings[first:min(first+maxResolved, len(h.Findings))]
	}
	for i := range h.Findings {
		f := &h.Findings[i]
		if f.Waived() && (f.WaivedUntil == nil || !now.Before(*f.WaivedUntil)) {
			f.State = string(verify.FindingOpen)
		}
		if h.Verdict.Trusted() && f.Serious() && !f.Waived() {
			h.Verdict.Verdict, h.Verdict.Reason = string(verify.Unknown), f.Message
		}
	}
}
