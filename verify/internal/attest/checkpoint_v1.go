package attest

import "github.com/imaflow/imaflow/verify/internal/wire"

// Version1Fields belong to the devices appraiser. Version 1 had no sections, and kept them among the stream's own.
type Version1Fields struct {
	Overflowed, RulesDue                 bool
	Doubtful, LastChange, Policy, Kernel uint64
	Standing, OfLoad                     []uint64
}

func (s *Stream) decodeVersion1(r *wire.Reader, format *Format) {
	s.bootID = r.Text()
	var old Version1Fields
	var placed bool
	r.Flags(&s.gap, &s.excerpt, &s.noTPM, &s.cannotAttest, &old.Overflowed, &old.RulesDue, &placed)
	for _, n := range [...]*uint64{&s.id, &s.next, &s.brokenAt, &s.lastBad, &old.Doubtful, &s.lastQuote, &old.LastChange, &old.Policy, &old.Kernel, &s.aggregate.record} {
		*n = r.Uint()
	}
	s.decodeMiddle(r, placed)
	old.Standing, old.OfLoad = r.Uints(), r.Uints()
	s.decodeReplay(r)
	format.Version1(s, &old, r)
}
