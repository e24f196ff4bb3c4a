package rows

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Watermarks is the next insert into watermark_rows.
type Watermarks struct {
	column.Block
	host                        column.String
	stream, branch, record, log column.UInt64
	pcr                         column.UInt32
	branches                    bool
	lastBranch                  uint64
}

// NewWatermarks returns an empty block. With branches, it has the column of that part of the schema.
func NewWatermarks(branches bool) *Watermarks {
	c := &Watermarks{Block: column.Block{Table: "watermark_rows"}, branches: branches}
	c.Add("host", &c.host)
	c.Add("stream", &c.stream)
	c.Add("branch", &c.branch)
	c.Add("pcr", &c.pcr)
	c.Add("record", &c.record)
	if branches {
		c.Add("log", &c.log)
	}
	return c
}

// Append adds a row.
func (c *Watermarks) Append(w *verify.Watermark) { c.append(&w.Origin, w.PCR, w.Record) }

// Announce adds a watermark that attests nothing, so that a branch is listed before its first quote.
func (c *Watermarks) Announce(o *verify.Origin, pcr uint32) {
	if c.branches && (o.Branch != c.lastBranch || c.record.Rows() == 0) {
		c.append(o, pcr, 0)
	}
}

func (c *Watermarks) append(o *verify.Origin, pcr uint32, record uint64) {
	c.host.AppendString(o.Host)
	c.stream.Append(o.Stream)
	c.branch.Append(o.Branch)
	c.pcr.Append(pcr)
	c.record.Append(record)
	if c.branches {
		c.log.Append(logHash(o))
		c.lastBranch = o.Branch
	}
}

// logHash is the same for all streams of one generation of a host's boot. It is FNV-1a, which
// hash/fnv cannot compute of a string without a copy. A collision only costs a view some time.
func logHash(o *verify.Origin) uint64 {
	const offset, prime = 14695981039346656037, 1099511628211
	sum := uint64(offset)
	for _, text := range [...]string{o.Host, o.BootID} {
		for i := range len(text) {
			sum = (sum ^ uint64(text[i])) * prime
		}
	}
	return (sum ^ uint64(o.Generation)) * prime
}
