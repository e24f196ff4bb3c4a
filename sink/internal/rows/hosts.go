package rows

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"time"

	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Hosts is the next insert into host_rows. A host's status and checkpoint share a row, so that
// they cannot disagree.
type Hosts struct {
	column.Block
	host, bootID, pendingBootID, fingerprint, checkpoint column.String
	status, keySource                                    column.Dictionary
	version, stream, records, attested, doubtful         column.UInt64
	generation                                           column.UInt32
	lastSeen, lastQuote, deadline                        column.Time
	fresh                                                column.Bool
	partition                                            column.Int32
	offset                                               column.Int64
	validUntil                                           column.Time
	verdictDigest                                        column.UInt64
	edition                                              column.UInt32
	verdicts, present, rawFingerprints                   bool
	scratch                                              []byte
}

// NewHosts returns an empty block for the parts of the schema that are in place.
func NewHosts(hasPart func(name string) bool) *Hosts {
	verdicts, present := hasPart("verdicts"), hasPart("present")
	c := &Hosts{Block: column.Block{Table: "host_rows"}, verdicts: verdicts, present: present, rawFingerprints: hasPart("fingerprints")}
	c.Add("host", &c.host)
	c.Add("version", &c.version)
	c.Add("boot_id", &c.bootID)
	c.Add("generation", &c.generation)
	c.Add("stream", &c.stream)
	c.Add("records", &c.records)
	c.Add("attested_records", &c.attested)
	c.Add("doubtful", &c.doubtful)
	c.Add("pending_boot_id", &c.pendingBootID)
	c.Add("status", &c.status)
	c.Add("last_seen", &c.lastSeen)
	c.Add("quoted", &c.lastQuote)
	c.Add("fresh", &c.fresh)
	c.Add("key_source", &c.keySource)
	c.Add("key_fingerprint", &c.fingerprint)
	c.Add("kafka_partition", &c.partition)
	c.Add("kafka_offset", &c.offset)
	c.Add("deadline", &c.deadline)
	c.Add("checkpoint", &c.checkpoint)
	if verdicts {
		c.Add("valid_until", &c.validUntil)
		c.Add("verdict_digest", &c.verdictDigest)
	}
	if present {
		c.Add("edition", &c.edition)
	}
	return c
}

// Ties name the rows of other tables that go with a host's row.
type Ties struct {
	// The verdict with that digest holds until ValidUntil.
	ValidUntil    time.Time
	VerdictDigest uint64
	// Edition is that of the list of present devices.
	Edition uint32
}

// Append adds a row that is tied to no other.
func (c *Hosts) Append(s *verify.HostStatus, checkpoint []byte) { c.AppendTied(s, Ties{}, checkpoint) }

// AppendTied adds a row.
func (c *Hosts) AppendTied(s *verify.HostStatus, ties Ties, checkpoint []byte) {
	if c.verdicts {
		c.validUntil.Append(ties.ValidUntil)
		c.verdictDigest.Append(ties.VerdictDigest)
	}
	if c.present {
		c.edition.Append(ties.Edition)
	}
	c.host.AppendString(s.Host)
	c.version.Append(s.Version)
	c.bootID.AppendString(s.BootID)
	c.generation.Append(s.Generation)
	c.stream.Append(s.Stream)
	c.records.Append(s.Records)
	c.attested.Append(s.AttestedRecords)
	c.doubtful.Append(s.Doubtful)
	c.pendingBootID.AppendString(s.PendingBootID)
	c.status.AppendString(string(s.Status))
	c.lastSeen.Append(s.LastSeen)
	c.lastQuote.Append(s.LastQuote)
	c.fresh.Append(s.Fresh)
	c.keySource.AppendString(s.KeySource)
	c.appendFingerprint(s.KeyFingerprint)
	c.partition.Append(s.Position.Partition)
	if s.LastSeen.IsZero() && s.Deadline.IsZero() && s.Status == verify.Unattested {
		// The view hosts leaves such a row out, and version 1's grants do not let it read the deadline.
		c.offset.Append(-1)
	} else {
		c.offset.Append(s.Position.Offset)
	}
	// A stored zero means never, so a deadline that a backdated message set must stay above it.
	deadline := column.Millis(s.Deadline)
	if deadline == 0 && !s.Deadline.IsZero() {
		deadline = 1
	}
	c.deadline.Int64.Append(deadline)
	c.checkpoint.Append(checkpoint)
}

func (c *Hosts) appendFingerprint(text string) {
	c.scratch = append(c.scratch[:0], text...)
	var raw [sha256.Size]byte
	if c.rawFingerprints && len(text) == 2*len(raw) {
		if _, err := hex.Decode(raw[:], c.scratch); err == nil {
			c.scratch = append(c.scratch[:0], raw[:]...)
		}
	}
	c.fingerprint.Append(c.scratch)
}

// Anomalies is the next insert into anomaly_rows.
type Anomalies struct {
	column.Block
	origin                          origin
	id, message, device, key, value column.String
	class, kind, severity           column.Dictionary
	attested                        column.Bool
	keys, values                    column.Array
	sorted                          []string
	finding                         column.String
	verdicts                        bool
}

// NewAnomalies returns an empty block. With verdicts, it has the column of that part of the schema.
func NewAnomalies(verdicts bool) *Anomalies {
	c := &Anomalies{Block: column.Block{Table: "anomaly_rows"}, verdicts: verdicts}
	c.keys.Items, c.values.Items = &c.key, &c.value
	c.Add("host", &c.origin.host)
	c.Add("boot_id", &c.origin.bootID)
	c.Add("stream", &c.origin.stream)
	c.Add("branch", &c.origin.branch)
	c.Add("record", &c.origin.record)
	c.Add("pcr", &c.origin.pcr)
	c.Add("time", &c.origin.time)
	c.Add("id", &c.id)
	c.Add("class", &c.class)
	c.Add("kind", &c.kind)
	c.Add("severity", &c.severity)
	c.Add("message", &c.message)
	c.Add("device", &c.device)
	c.Add("proven", &c.attested)
	c.Add("detail_keys", &c.keys)
	c.Add("detail_values", &c.values)
	if verdicts {
		c.Add("finding", &c.finding)
	}
	return c
}

// Append adds a row.
func (c *Anomalies) Append(a *verify.Anomaly) {
	c.origin.host.AppendString(a.Host)
	c.origin.bootID.AppendString(a.BootID)
	c.origin.stream.Append(a.Stream)
	c.origin.branch.Append(a.Branch)
	c.origin.record.Append(a.Record)
	c.origin.pcr.Append(a.PCR)
	c.origin.time.Append(a.Time)
	c.id.AppendString(a.ID)
	c.class.AppendString(a.Class)
	c.kind.AppendString(a.Kind)
	c.severity.AppendString(string(a.Severity))
	c.message.AppendString(a.Message)
	c.device.AppendString(a.Device)
	c.attested.Append(a.Attested)
	if c.verdicts {
		c.finding.AppendString(a.Finding)
	}
	c.sorted = c.sorted[:0]
	for key := range a.Details {
		c.sorted = append(c.sorted, key)
	}
	slices.Sort(c.sorted)
	for _, key := range c.sorted {
		c.key.AppendString(key)
		c.value.AppendString(a.Details[key])
	}
	c.keys.EndRow(c.key.Rows())
	c.values.EndRow(c.value.Rows())
}
