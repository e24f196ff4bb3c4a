package bench

// Quote returns the message of a host that has measured nothing since its last one.
func (h *Host) Quote() Message {
	m := Message{Host: h.ID, BootID: h.bootID, FirstRecord: h.next}
	h.quote(&m)
	return m
}
