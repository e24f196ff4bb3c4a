package anomaly

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
)

// A Cause is what the core or an appraiser reports. It becomes an Anomaly, and evidence for the
// finding of its kind, device and rule.
type Cause struct {
	Kind Kind
	// Severity is the kind's own if empty.
	Severity Severity
	// Record is the stream's last if zero.
	Record  uint64
	Device  string
	Rule    string
	Message string
	// Details may hold "found" and "wanted", which a finding keeps.
	Details map[string]string
	// Which tells apart causes that agree in their kind, record and device.
	Which string
	// InPCR is set for a cause that rests on one record, in that PCR.
	InPCR bool
	PCR   uint32
	// Attested is set for any other cause whose evidence a quote already covers.
	Attested bool
	// AsOf is set for a cause that is proven once a quote covers Record in PCR, though it is not about that record alone.
	AsOf bool
	// Lasts is set for a condition that its appraiser will end, such as a missing device.
	Lasts bool

	// Evidence is what a waiver covers. It defaults to Which, or else to Message.
	Evidence string
	// Kept is what the appraiser needs to judge the cause again under another policy. The finding owns it.
	Kept []byte
	// Quiet makes it an anomaly only if it opens its finding.
	Quiet bool
	// Restates means that it is no new evidence if its finding already has the same thing found.
	Restates bool
}

// EvidenceID identifies what was found. A host must not be able to make other evidence that has the same.
func (c *Cause) EvidenceID() uint64 {
	sum := sha256.Sum256([]byte(cmp.Or(c.Evidence, c.Which, c.Message)))
	return binary.BigEndian.Uint64(sum[:])
}

// Key identifies a cause apart from its place in the log. Checkpoints store it.
func (c *Cause) Key() uint64 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %q %q", c.Kind, c.Device, c.Which))
	return binary.BigEndian.Uint64(sum[:])
}
