package device

// These are about the bytes that each takes besides its text. A device's include one name and one table.
const (
	deviceOverhead = 576
	tableOverhead  = 144
	aliasOverhead  = 96
	pieceOverhead  = 96
	openOverhead   = 320
	pointerSize    = 8
)

// Size returns about the bytes held.
func (t *Tracker) Size() int {
	return t.bytes + t.overhead() + len(t.evicted) + archivedSize*len(t.archive.entries) + openOverhead*len(t.open)
}

// overhead is limited as the text is. Short records can make it many times as large.
func (r *registry) overhead() int {
	return deviceOverhead*(r.present.length+r.removed.length) + r.historyOverhead
}

// recount must follow every change to a device's tables, names or pieces.
func (r *registry) recount(d *Device) {
	if d.dropped {
		return
	}
	overhead := tableOverhead*max(len(d.tables)-1, 0) + aliasOverhead*(len(d.aliases)-1) + pieceOverhead*len(d.pieces)
	for i := 0; len(d.pieces) > 0 && i < len(d.tables); i++ {
		overhead += pointerSize * len(d.tables[i].pieces)
	}
	r.historyOverhead += overhead - d.historyOverhead
	d.historyOverhead = overhead
}
