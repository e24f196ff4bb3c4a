package rows

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Present is the next insert into present_rows.
type Present struct {
	column.Block
	host                    column.Runs
	place, edition, pcr     column.UInt32
	version, stream, record column.UInt64
	attested                column.Bool
	device                  deviceColumns

	// These describe the list being added.
	status  verify.HostStatus
	listing verify.Listing
	listed  uint32
	add     func(*verify.DeviceState)
}

// NewPresent returns an empty block.
func NewPresent() *Present {
	c := &Present{Block: column.Block{Table: "present_rows"}}
	c.add = c.appendDevice
	c.Add("host", &c.host)
	c.Add("place", &c.place)
	c.Add("version", &c.version)
	c.Add("stream", &c.stream)
	c.Add("edition", &c.edition)
	c.Add("attested", &c.attested)
	c.Add("record", &c.record)
	c.Add("pcr", &c.pcr)
	c.device.addTo(&c.Block)
	return c
}

// A Lister gives a host's present devices, or reports that it cannot.
type Lister interface {
	ListDevices(each func(*verify.DeviceState)) bool
}

// Append adds a host's list, and reports whether there is one.
func (c *Present) Append(s *verify.HostStatus, listing verify.Listing, host Lister) bool {
	c.status, c.listing, c.listed = *s, listing, 0
	if !host.ListDevices(c.add) {
		return false
	}
	if c.listed == 0 {
		c.appendDevice(&verify.DeviceState{})
	}
	return true
}

func (c *Present) appendDevice(d *verify.DeviceState) {
	c.host.AppendString(c.status.Host)
	c.place.Append(c.listed)
	c.version.Append(c.status.Version)
	c.stream.Append(c.listing.Stream)
	c.edition.Append(c.listing.Edition)
	c.attested.Append(c.listing.Attested)
	c.record.Append(d.Record)
	c.pcr.Append(d.PCR)
	c.device.append(d)
	c.listed++
}
