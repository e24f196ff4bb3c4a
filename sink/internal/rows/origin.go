// Package rows lays verdicts out as the columns of the tables in package schema.
package rows

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// origin holds the columns that place a row in a host's log.
type origin struct {
	host, bootID           column.Runs
	generation             column.UInt32
	stream, branch, record column.UInt64
	pcr                    column.UInt32
	time                   column.Time
}

func (c *origin) addTo(b *column.Block) {
	b.Add("host", &c.host)
	b.Add("boot_id", &c.bootID)
	b.Add("generation", &c.generation)
	b.Add("stream", &c.stream)
	b.Add("branch", &c.branch)
	b.Add("record", &c.record)
	b.Add("pcr", &c.pcr)
	b.Add("time", &c.time)
}

func (c *origin) append(o *verify.Origin, record uint64, pcr uint32) {
	c.host.AppendString(o.Host)
	c.bootID.AppendString(o.BootID)
	c.generation.Append(o.Generation)
	c.stream.Append(o.Stream)
	c.branch.Append(o.Branch)
	c.record.Append(record)
	c.pcr.Append(pcr)
	c.time.Append(o.Time)
}

func hashBytes(hash *decode.TableHash) []byte {
	if !hash.Set {
		return nil
	}
	return hash.Sum[:]
}
