package livestatus

import (
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Layout describes this appraiser's section of a checkpoint.
var Layout = attest.Layout{Tag: appraise.Live, NewStreamSection: func() attest.Section { return new(memory) }}

// memory is what is kept of a stream's last report.
type memory struct {
	compared millis.Time
	suspects []Suspect
	standing []uint64
}

func memoryOf(s *attest.Stream) *memory {
	m, ok := s.Sections.Get(appraise.Live).(*memory)
	if !ok {
		m = new(memory)
		s.Sections.Add(appraise.Live, m)
	}
	return m
}

// Encode implements attest.Section.
func (m *memory) Encode(w *wire.Writer) {
	w.Int(int64(m.compared))
	w.Uints(m.standing)
	w.Count(len(m.suspects))
	for _, s := range m.suspects {
		w.Uint(s.Key)
		w.Uint(s.Since)
	}
}

// Decode implements attest.Section.
func (m *memory) Decode(r *wire.Reader) {
	m.compared = millis.Time(r.Int())
	m.standing = r.Uints()
	for range r.Count(maxSuspects) {
		m.suspects = append(m.suspects, Suspect{Key: r.Uint(), Since: r.Uint()})
	}
}

// Size implements attest.Section.
func (m *memory) Size() int { return 32 + 16*len(m.suspects) }
