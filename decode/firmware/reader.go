package firmware

import "encoding/binary"

// reader takes little-endian values from a slice. After a failure it returns zero values, so
// callers check once at the end.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) bytes(n uint64) []byte {
	if r.failed = r.failed || n > uint64(len(r.rest)); r.failed {
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) uint16() uint16 {
	if b := r.bytes(2); !r.failed {
		return binary.LittleEndian.Uint16(b)
	}
	return 0
}

func (r *reader) uint32() uint32 {
	if b := r.bytes(4); !r.failed {
		return binary.LittleEndian.Uint32(b)
	}
	return 0
}

func (r *reader) uint64() uint64 {
	if b := r.bytes(8); !r.failed {
		return binary.LittleEndian.Uint64(b)
	}
	return 0
}

func (r *reader) guid() (g GUID) {
	copy(g[:], r.bytes(uint64(len(g))))
	return g
}
