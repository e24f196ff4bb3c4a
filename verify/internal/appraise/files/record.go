package files

import (
	"bytes"
	"crypto"
	"encoding/binary"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/imasig"
)

// kind is what a record measured.
type kind uint8

const (
	kindFile kind = iota
	// kindViolation says that a file changed, or could have, while it was in use.
	kindViolation
	kindAggregate
	kindBuffer
	kindDMEvent
	// kindBareDMEvent has the name of a dm event and no payload, as a file of that name would.
	kindBareDMEvent
	kindCount
)

// subject is a record as the rules see it. Its slices borrow from the record.
type subject struct {
	imasig.File
	name, buffer []byte
	kind         kind
	// labelledBuffer is set for the template ima-buf, which Keylime has a list of its own for.
	labelledBuffer bool
}

const (
	aggregateName = "boot_aggregate"
	maxDigestSize = 64
)

// read goes by the record's data, because nothing protects its template's name. A label can
// make a buffer count as a file, which then fails, but never a file as a buffer.
func (s *subject) read(r *decode.Record, c *decode.Content) {
	*s = subject{name: c.Name, labelledBuffer: string(r.Template) == "ima-buf"}
	s.Algorithm, s.Digest = c.Algorithm, c.Digest
	// Most records have just room for "algorithm:", a digest and an absolute path.
	spare := len(r.Data) - (4 + len(c.Algorithm) + 2 + len(c.Digest)) - (4 + len(c.Name) + 1)
	if !c.Legacy && (spare != 0 && spare != 4 || !s.hasPath()) {
		s.readFields(r.Data, c)
	}
	if len(s.Digest) > maxDigestSize {
		s.Digest = nil
	}
	switch {
	case r.Violation:
		s.kind = kindViolation
	case s.hasPath():
	case s.buffer != nil && c.DM:
		s.kind = kindDMEvent
	case s.buffer != nil:
		s.kind = kindBuffer
	case string(s.name) == aggregateName:
		s.kind = kindAggregate
	case c.DM && len(c.Buffer) == 0:
		s.kind = kindBareDMEvent
	}
}

// hasPath is false for a buffer, and for a file whose path was too long for the kernel.
func (s *subject) hasPath() bool { return len(s.name) > 0 && s.name[0] == '/' }

// readFields takes the first field of each shape: later ones can be attributes that a file's owner sets.
func (s *subject) readFields(data []byte, c *decode.Content) {
	var room [15][]byte
	fields, ok := split(room[:0], data, binary.LittleEndian)
	if !ok {
		fields, _ = split(room[:0], data, binary.BigEndian)
	}
	var name, other []byte
	hasDigest := false
	for _, field := range fields {
		text, rest, ended := bytes.Cut(field, []byte{0})
		switch {
		case !hasDigest && len(rest) > 0 && bytes.HasSuffix(text, []byte(":")):
			hasDigest, s.Verity = true, bytes.HasPrefix(text, []byte("verity:"))
		// Two and four bytes can be a mode or an owner.
		case name == nil && ended && len(rest) == 0 && (len(field) != 2 && len(field) != 4 || bytes.Equal(text, c.Name)):
			name = text
		case other == nil && len(field) > 4:
			other = field
			fallthrough
		default:
			if s.Signature == nil && len(field) > 4 && imasig.CouldBe(field) {
				s.Signature = field
			}
		}
	}
	if name != nil {
		s.name = name
	}
	// The engine has checked that the digest is that of c.Buffer. So it is of a file that has
	// its own content for a signature, which is why a buffer must not look like one.
	if len(fields) == 3 && other != nil && len(c.Buffer) > 0 && &other[0] == &c.Buffer[0] && (s.Signature == nil || s.isKernelHash(other)) {
		s.buffer, s.Signature = other, nil
	}
}

// isKernelHash recognises the buffers that are hashes, which can start with any byte.
func (s *subject) isKernelHash(buffer []byte) bool {
	name := string(s.name)
	return name == "selinux-policy-hash" && len(buffer) == len(s.Digest) || name == "blacklisted-hash" && len(buffer) <= maxDigestSize
}

// split appends the fields that are not empty, as far as dst has room.
func split(dst [][]byte, data []byte, order binary.ByteOrder) (fields [][]byte, ok bool) {
	for len(data) > 0 {
		if len(data) < 4 || uint64(order.Uint32(data)) > uint64(len(data)-4) || len(dst) == cap(dst) {
			return nil, false
		}
		end := 4 + int(order.Uint32(data))
		if end > 4 {
			dst = append(dst, data[4:end])
		}
		data = data[end:]
	}
	return dst, true
}

// hashesToDigest checks a buffer again before it is trusted as a key, as the engine goes on
// after a mismatch and lacks some hashes.
func (s *subject) hashesToDigest() bool {
	for _, hash := range []crypto.Hash{crypto.SHA1, crypto.SHA224, crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		if hash.Size() == len(s.Digest) {
			h := hash.New()
			h.Write(s.buffer)
			return bytes.Equal(h.Sum(nil), s.Digest)
		}
	}
	return false
}
