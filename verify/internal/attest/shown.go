package attest

// Shown returns the stream that the host's status describes, or nil.
func (h *Host) Shown() *Stream {
	if h.proven != nil {
		return h.proven
	}
	return h.current
}

// ID returns what the stream's rows have as their Stream.
func (s *Stream) ID() uint64 { return s.id }

// Branched reports whether the stream's records have come from more than one partition.
func (s *Stream) Branched() bool { return s.branch != s.id }
