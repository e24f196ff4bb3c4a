package attest

// A Compacter is a stream's Section that can take less memory between batches.
type Compacter interface{ Compact() }

// Compact gives back what memory it can, and changes nothing that the host knows.
func (h *Host) Compact() {
	h.signerText = ""
	for _, s := range h.streams {
		s.Replay.Compact()
		for i := range s.Sections.list {
			if c, ok := s.Sections.list[i].Section.(Compacter); ok {
				c.Compact()
			}
		}
	}
}
