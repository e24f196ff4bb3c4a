package anomaly

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
)

// A Cause is what the core or an appraiser reports. It becomes an Anomaly once it has been given
// its host and time.
type Cause struct {
	Kind Kind
	// Severity is the kind's own if empty.
	Severity Severity
	// Record is the stream's last if zero.
	Record  uint64
	Device  string
	Message string
	Details map[string]string
	// Which tells apart causes that agree in their kind, record and device.
	Which string
	// InPCR is set for a cause that rests on one record, in that PCR.
	InPCR bool
	PCR   uint32
	// Attested is set for any other cause whose evidence a quote already covers.
	Attested bool
}

// Key identifies a cause apart from its place in the log. Checkpoints store it.
func (c *Cause) Key() uint64 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %q %q", c.Kind, c.Device, c.Which))
	return binary.BigEndian.Uint64(sum[:])
}
