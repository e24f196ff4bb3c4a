package rows

import (
	"math"

	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// liveRowID is the id of no device, since those are record numbers.
const liveRowID = math.MaxUint64

// LiveReports is the next insert of reports into device_rows, whose other columns keep their defaults.
type LiveReports struct {
	column.Block
	origin        origin
	id, version   column.UInt64
	saved, merged column.Bool

	devices                      column.Array
	fields                       column.Tuple
	name, uuid, state            column.String
	major, minor                 column.UInt32
	present, readOnly, suspended column.Bool
	targetNames, tables, faults  texts
	record                       column.UInt64
}

// texts is an Array(String) column.
type texts struct {
	column.Array
	items column.String
}

func (c *texts) append(list []string) {
	for _, text := range list {
		c.items.AppendString(text)
	}
	c.EndRow(c.items.Rows())
}

// NewLiveReports returns an empty block.
func NewLiveReports() *LiveReports {
	c := &LiveReports{Block: column.Block{Table: "device_rows"}}
	c.origin.addTo(&c.Block)
	c.Add("id", &c.id)
	c.Add("version", &c.version)
	c.Add("saved", &c.saved)
	c.Add("merged", &c.merged)
	for _, list := range []*texts{&c.targetNames, &c.tables, &c.faults} {
		list.Items = &list.items
	}
	c.fields.Add("name", &c.name)
	c.fields.Add("uuid", &c.uuid)
	c.fields.Add("major", &c.major)
	c.fields.Add("minor", &c.minor)
	c.fields.Add("present", &c.present)
	c.fields.Add("state", &c.state)
	c.fields.Add("read_only", &c.readOnly)
	c.fields.Add("suspended", &c.suspended)
	c.fields.Add("target_names", &c.targetNames)
	c.fields.Add("tables", &c.tables)
	c.fields.Add("faults", &c.faults)
	c.fields.Add("record", &c.record)
	c.devices.Items = &c.fields
	c.Add("live", &c.devices)
	return c
}

// Append adds a row.
func (c *LiveReports) Append(status *verify.LiveStatus) {
	c.origin.append(&status.Origin, 0, 0)
	c.id.Append(liveRowID)
	c.version.Append(uint64(column.Millis(status.Time)))
	c.saved.Append(true)
	c.merged.Append(true)
	for i := range status.Devices {
		d := &status.Devices[i]
		c.name.AppendString(d.Name)
		c.uuid.AppendString(d.UUID)
		c.major.Append(d.Major)
		c.minor.Append(d.Minor)
		c.present.Append(d.Present)
		c.state.AppendString(string(d.State))
		c.readOnly.Append(d.ReadOnly)
		c.suspended.Append(d.Suspended)
		c.targetNames.append(d.TargetNames)
		c.tables.append(d.Tables)
		c.faults.append(d.Faults)
		c.record.Append(d.Record)
	}
	c.devices.EndRow(c.name.Rows())
}
