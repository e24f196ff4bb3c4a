package rows

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Bases is the next insert into base_rows.
type Bases struct {
	column.Block
	partition        column.Int32
	host, checkpoint column.String
	version          column.UInt64
}

// NewBases returns an empty block.
func NewBases() *Bases {
	c := &Bases{Block: column.Block{Table: "base_rows"}}
	c.Add("kafka_partition", &c.partition)
	c.Add("host", &c.host)
	c.Add("version", &c.version)
	c.Add("checkpoint", &c.checkpoint)
	return c
}

// Append adds a row.
func (c *Bases) Append(s *verify.HostStatus, checkpoint []byte) {
	c.partition.Append(s.Position.Partition)
	c.host.AppendString(s.Host)
	c.version.Append(s.Version)
	c.checkpoint.Append(checkpoint)
}
