package rows

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Enrolments is the next insert into enrolment_rows.
type Enrolments struct {
	column.Block
	host, state, ek, key column.String
	version              column.UInt64
	certified            column.Bool
	time                 column.Time
}

// NewEnrolments returns an empty block.
func NewEnrolments() *Enrolments {
	c := &Enrolments{Block: column.Block{Table: "enrolment_rows"}}
	c.Add("host", &c.host)
	c.Add("version", &c.version)
	c.Add("state", &c.state)
	c.Add("ek", &c.ek)
	c.Add("key_fingerprint", &c.key)
	c.Add("certified", &c.certified)
	c.Add("time", &c.time)
	return c
}

// Append adds a row.
func (c *Enrolments) Append(e *verify.Enrolment) {
	c.host.AppendString(e.Host)
	c.version.Append(e.Version)
	c.state.AppendString(string(e.State))
	c.ek.AppendString(e.EK.String())
	c.key.AppendString(e.KeyFingerprint)
	c.certified.Append(e.Certified)
	c.time.Append(e.Time)
}
