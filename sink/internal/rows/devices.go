package rows

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Devices is the next insert into device_rows.
type Devices struct {
	column.Block
	origin        origin
	version, fork column.UInt64
	saved, merged column.Bool
	device        deviceColumns
	branches      bool
}

// NewDevices returns an empty block. With branches, it has the column of that part of the schema.
func NewDevices(branches bool) *Devices {
	c := &Devices{Block: column.Block{Table: "device_rows"}, branches: branches}
	c.origin.addTo(&c.Block)
	c.Add("version", &c.version)
	if branches {
		c.Add("fork", &c.fork)
	}
	c.Add("saved", &c.saved)
	c.Add("merged", &c.merged)
	c.device.addTo(&c.Block)
	return c
}

// Append adds a row.
func (c *Devices) Append(d *verify.DeviceState) {
	c.origin.append(&d.Origin, d.Record, d.PCR)
	if c.branches {
		c.fork.Append(fork(&d.Origin))
	}
	c.saved.Append(d.ValidBefore != 0)
	if d.ValidBefore != 0 {
		c.version.Append(d.ValidBefore)
	} else {
		c.version.Append(d.Record)
	}
	c.merged.Append(d.Merged)
	c.device.append(d)
}

// deviceColumns hold what a device is like.
type deviceColumns struct {
	id                             column.UInt64
	present, certain, complete     column.Bool
	name, uuid, hash, inactiveHash column.String
	major, minor, numTargets       column.UInt32
	candidate, beneath             column.String
	kind, digest, cipher, keySize  column.String
	candidates                     column.Array
	targets                        targets
	scratch                        []byte
}

func (c *deviceColumns) addTo(b *column.Block) {
	c.candidates.Items = &c.candidate
	b.Add("id", &c.id)
	b.Add("present", &c.present)
	b.Add("certain", &c.certain)
	b.Add("complete", &c.complete)
	b.Add("name", &c.name)
	b.Add("uuid", &c.uuid)
	b.Add("hash", &c.hash)
	b.Add("inactive_hash", &c.inactiveHash)
	b.Add("major", &c.major)
	b.Add("minor", &c.minor)
	b.Add("num_targets", &c.numTargets)
	b.Add("candidate_hashes", &c.candidates)
	c.targets.addTo(b)
	c.targets.fields.Add("beneath", &c.beneath)
	c.targets.fields.Add("kind", &c.kind)
	c.targets.fields.Add("digest", &c.digest)
	c.targets.fields.Add("cipher", &c.cipher)
	c.targets.fields.Add("key_bytes", &c.keySize)
}

func (c *deviceColumns) append(d *verify.DeviceState) {
	c.id.Append(d.ID)
	c.present.Append(d.Present)
	c.certain.Append(d.Certain)
	c.complete.Append(d.Complete)
	c.name.Append(d.Name)
	c.uuid.Append(d.UUID)
	c.hash.Append(hashBytes(&d.ActiveHash))
	c.inactiveHash.Append(hashBytes(&d.InactiveHash))
	c.major.Append(d.Major)
	c.minor.Append(d.Minor)
	c.numTargets.Append(d.NumTargets)
	for i := range d.Candidates {
		c.candidate.Append(d.Candidates[i][:])
	}
	c.candidates.EndRow(c.candidate.Rows())
	for i := range d.Targets {
		c.appendBeneath(&d.Targets[i])
		c.appendCommon(&d.Targets[i])
	}
	c.targets.append(d.Targets)
}

// fork is zero for a stream's first branch, as it is in the rows of schema version 1.
func fork(o *verify.Origin) uint64 {
	if o.Branch == o.Stream {
		return 0
	}
	return o.Branch
}

func (c *deviceColumns) appendBeneath(t *decode.Target) {
	c.scratch = c.scratch[:0]
	for device := range t.DataDevices() {
		c.scratch = appendEscaped(c.scratch, device)
	}
	c.beneath.Append(c.scratch)
}

// appendCommon copies out what questions about the fleet ask of a target.
func (c *deviceColumns) appendCommon(t *decode.Target) {
	digest, _ := t.Attr("root_digest")
	cipher, _ := t.Attr("cipher_string")
	keySize, _ := t.Attr("key_size")
	c.appendText(&c.kind, t.Name)
	c.appendText(&c.digest, digest)
	c.appendText(&c.cipher, cipher)
	c.appendText(&c.keySize, keySize)
}

// appendText adds text as it reads among the target's fields.
func (c *deviceColumns) appendText(to *column.String, text []byte) {
	c.scratch = appendEscaped(c.scratch[:0], text)
	to.Append(c.scratch[:len(c.scratch)-1])
}
