package column

import (
	"sync"

	"github.com/ClickHouse/ch-go/proto"
)

const chunkSize = 16 << 10

// spareChunks serves every column of every buffer, and the collector empties it after a burst.
var spareChunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// wire is a column's bytes as they are sent. It grows by chunks, so nothing in it ever moves.
type wire struct {
	// tail is the chunk being filled. It stays after a reset.
	tail     []byte
	full     [][]byte
	fullSize int
}

// extend adds size contiguous bytes, at most chunkSize, for the caller to fill.
func (w *wire) extend(size int) []byte {
	if cap(w.tail)-len(w.tail) < size {
		w.nextChunk()
	}
	start := len(w.tail)
	w.tail = w.tail[:start+size]
	return w.tail[start:]
}

// extendSome adds as many of size bytes as fit in one piece, which is at least one.
func (w *wire) extendSome(size int) []byte {
	if len(w.tail) == cap(w.tail) {
		w.nextChunk()
	}
	start := len(w.tail)
	w.tail = w.tail[:min(start+size, cap(w.tail))]
	return w.tail[start:]
}

func (w *wire) nextChunk() {
	if w.tail != nil {
		w.full, w.fullSize = append(w.full, w.tail), w.size()
	}
	w.tail = spareChunks.Get().(*[chunkSize]byte)[:0]
}

func write[Text string | []byte](w *wire, text Text) {
	for len(text) > 0 {
		text = text[copy(w.extendSome(len(text)), text):]
	}
}

func (w *wire) size() int { return w.fullSize + len(w.tail) }

// reset gives back all of the memory but one chunk.
func (w *wire) reset() {
	for _, chunk := range w.full {
		spareChunks.Put((*[chunkSize]byte)(chunk[:chunkSize]))
	}
	clear(w.full)
	w.full, w.fullSize, w.tail = w.full[:0], 0, w.tail[:0]
}

func (w *wire) copyTo(b *proto.Buffer) {
	for _, chunk := range w.full {
		b.PutRaw(chunk)
	}
	b.PutRaw(w.tail)
}

func (w *wire) chainTo(to *proto.Writer) {
	for _, chunk := range w.full {
		to.ChainWrite(chunk)
	}
	to.ChainWrite(w.tail)
}
