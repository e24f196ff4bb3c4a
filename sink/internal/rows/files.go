package rows

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// FileFailures is the next insert into file_failure_rows.
type FileFailures struct {
	column.Block
	origin                        origin
	rule, kind, reason, algorithm column.Runs
	name, digest                  column.String
	cleared                       column.Bool
}

// NewFileFailures returns an empty block.
func NewFileFailures() *FileFailures {
	c := &FileFailures{Block: column.Block{Table: "file_failure_rows"}}
	c.origin.addTo(&c.Block)
	c.Add("rule", &c.rule)
	c.Add("kind", &c.kind)
	c.Add("reason", &c.reason)
	c.Add("algorithm", &c.algorithm)
	c.Add("name", &c.name)
	c.Add("sum", &c.digest)
	c.Add("cleared", &c.cleared)
	return c
}

// Append adds a row.
func (c *FileFailures) Append(f *verify.FileFailure) {
	c.origin.append(&f.Origin, f.Record, f.PCR)
	c.rule.AppendString(f.Rule)
	c.kind.AppendString(f.Kind)
	c.reason.AppendString(f.Reason)
	c.algorithm.Append(f.Algorithm)
	c.name.Append(f.Name)
	c.digest.Append(f.Digest)
	c.cleared.Append(f.Cleared)
}
