package rows

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Events is the next insert into event_rows.
type Events struct {
	column.Block
	origin                               origin
	event                                column.Dictionary
	version, name, uuid, hash            column.Runs
	newName, newUUID                     column.String
	major, minor, minorCount, numTargets column.UInt32
	inactiveHash, payload                column.String
	capacity                             column.UInt64
	hasCapacity, removeAll, noData       column.Bool
	malformed, digestOK                  column.Bool
	targets                              targets
}

// NewEvents returns an empty block.
func NewEvents() *Events {
	c := &Events{Block: column.Block{Table: "event_rows"}}
	c.origin.addTo(&c.Block)
	c.Add("event", &c.event)
	c.Add("dm_version", &c.version)
	c.Add("name", &c.name)
	c.Add("uuid", &c.uuid)
	c.Add("new_name", &c.newName)
	c.Add("new_uuid", &c.newUUID)
	c.Add("major", &c.major)
	c.Add("minor", &c.minor)
	c.Add("minor_count", &c.minorCount)
	c.Add("num_targets", &c.numTargets)
	c.Add("hash", &c.hash)
	c.Add("inactive_hash", &c.inactiveHash)
	c.Add("payload", &c.payload)
	c.Add("sectors", &c.capacity)
	c.Add("has_sectors", &c.hasCapacity)
	c.Add("remove_all", &c.removeAll)
	c.Add("no_data", &c.noData)
	c.Add("malformed", &c.malformed)
	c.Add("digest_ok", &c.digestOK)
	c.targets.addTo(&c.Block)
	return c
}

var unparsed decode.Event

// KeepsPayload reports whether an event holds something that its columns cannot.
func KeepsPayload(e *verify.Event) bool {
	return e.DM == nil || e.DM.Kind == decode.Unknown || e.DM.Damaged || len(e.DM.Extra) > 0
}

// Append adds a row.
func (c *Events) Append(e *verify.Event) {
	dm := e.DM
	if dm == nil {
		dm = &unparsed
	}
	c.origin.append(&e.Origin, e.Record, e.PCR)
	c.event.Append(e.Name)
	c.version.Append(dm.Version)
	c.name.Append(dm.Device.Name)
	c.uuid.Append(dm.Device.UUID)
	c.newName.Append(dm.NewName)
	c.newUUID.Append(dm.NewUUID)
	c.major.Append(dm.Device.Major)
	c.minor.Append(dm.Device.Minor)
	c.minorCount.Append(dm.Device.MinorCount)
	c.numTargets.Append(dm.Device.NumTargets)
	// A load's hash shares a column with the resume that repeats it, where it compresses away.
	if dm.Kind == decode.Load {
		c.hash.Append(hashBytes(&e.TableHash))
	} else {
		c.hash.Append(hashBytes(&dm.ActiveHash))
	}
	c.inactiveHash.Append(hashBytes(&dm.InactiveHash))
	if KeepsPayload(e) {
		c.payload.Append(e.Payload)
	} else {
		c.payload.AppendEmpty()
	}
	c.capacity.Append(dm.Capacity)
	c.hasCapacity.Append(dm.HasCapacity)
	c.removeAll.Append(dm.RemoveAll)
	c.noData.Append(dm.NoData)
	c.malformed.Append(e.DM == nil && len(e.Payload) > 0)
	c.digestOK.Append(e.DigestOK)
	c.targets.append(dm.Targets)
}

// Measurements is the next insert into measurement_rows.
type Measurements struct {
	column.Block
	origin                      origin
	template, algorithm         column.Dictionary
	name, digest, buffer        column.String
	signed, violation, digestOK column.Bool
}

// NewMeasurements returns an empty block.
func NewMeasurements() *Measurements {
	c := &Measurements{Block: column.Block{Table: "measurement_rows"}}
	c.origin.addTo(&c.Block)
	c.Add("template", &c.template)
	c.Add("algorithm", &c.algorithm)
	c.Add("name", &c.name)
	c.Add("sum", &c.digest)
	c.Add("buffer", &c.buffer)
	c.Add("has_signature", &c.signed)
	c.Add("violation", &c.violation)
	c.Add("digest_ok", &c.digestOK)
	return c
}

var noContent decode.Content

// Append adds a row.
func (c *Measurements) Append(m *verify.Measurement) {
	content := m.Content
	if content == nil {
		content = &noContent
	}
	c.origin.append(&m.Origin, m.Record, m.PCR)
	c.template.Append(m.Template)
	c.algorithm.Append(content.Algorithm)
	c.name.Append(content.Name)
	c.digest.Append(content.Digest)
	c.buffer.Append(content.Buffer)
	c.signed.Append(len(content.Signature) > 0)
	c.violation.Append(m.Violation)
	c.digestOK.Append(m.DigestOK)
}
