package decode

import "bytes"

const (
	dmNamePrefix    = "dm_"
	dmPayloadPrefix = "dm_version="
)

// Content is what a record's template data holds. Its slices borrow from the record.
type Content struct {
	Algorithm []byte // of the event digest, such as "sha256", without an "ima:" or "verity:" prefix
	Digest    []byte // the event digest; nil if there is none
	Name      []byte // without its NUL
	Buffer    []byte // a device-mapper payload, or else the field that the template calls buf
	Signature []byte

	// DM marks a device-mapper event. Buffer is empty if it was logged without its payload.
	DM bool
	// Relabelled marks a device-mapper payload under a template that has no buf field in that place.
	Relabelled bool
	// Legacy marks data in the form of the legacy ima template, whatever the record's label.
	Legacy bool
}

var sha1Name = []byte("sha1")

// fieldList is template data split at its lengths.
type fieldList struct {
	data  []byte
	ends  [maxFields]uint32
	count int
}

func (l *fieldList) split(data []byte, big bool) bool {
	l.data, l.count = data, 0
	for at := 0; at < len(data); l.count++ {
		if len(data)-at < 4 || l.count == maxFields {
			return false
		}
		size := uint32At(data, at, big)
		if at += 4; uint64(size) > uint64(len(data)-at) {
			return false
		}
		at += int(size)
		l.ends[l.count] = uint32(at)
	}
	return true
}

func (l *fieldList) at(i int) []byte {
	start := uint32(4)
	if i > 0 {
		start += l.ends[i-1]
	}
	return l.data[start:l.ends[i]:l.ends[i]]
}

// Content fills c from the record's Data. Anyone who handles a log can change a template's name
// without disturbing the PCR, so digests, names and device-mapper payloads are found by their
// shape, in any order and either byte order. The name only tells signatures from other buffers.
func (r *Record) Content(c *Content) {
	*c = Content{}
	if !c.readUsual(r) && !c.readLegacy(r.Data) {
		c.readAny(r)
	}
}

// readUsual is a short cut to what readAny finds in most records: little-endian with SHA-256, and
// either a known device-mapper event or a file with an absolute path.
func (c *Content) readUsual(r *Record) bool {
	const (
		start     = "\x28\x00\x00\x00sha256:\x00"
		digestEnd = len(start) + 32
		nameStart = digestEnd + 4
	)
	data := r.Data
	if len(data) < nameStart || string(data[:len(start)]) != start {
		return false
	}
	size := uint32At(data, digestEnd, false)
	if size == 0 || uint64(size) > uint64(len(data)-nameStart) {
		return false
	}
	nul := nameStart + int(size) - 1
	name, third := data[nameStart:nul:nul], data[nul+1:]
	hasThird := len(third) > 0
	if data[nul] != 0 || hasThird && (len(third) < 4 || uint32At(third, 0, false) != uint32(len(third)-4)) {
		return false
	}
	if hasThird {
		third = third[4:]
	}
	switch string(r.Template) {
	case "ima-buf":
		if kindOf(name) == Unknown || len(third) < len(dmPayloadPrefix) || string(third[:len(dmPayloadPrefix)]) != dmPayloadPrefix {
			return false
		}
		c.Buffer, c.DM = third, true
	case "ima-ng", "ima-sig":
		if len(third) > 0 || !hasPrefix(name, "/") || bytes.IndexByte(name, 0) >= 0 {
			return false
		}
	default:
		return false
	}
	c.Algorithm, c.Digest, c.Name = data[4:10:10], data[len(start):digestEnd:digestEnd], name
	return true
}

func (c *Content) readAny(r *Record) {
	var fields fieldList
	if !fields.split(r.Data, false) && !fields.split(r.Data, true) {
		return
	}
	var label format
	known := label.set(r.Template)

	// ofFile is set by what only the record of a file has: owner, mode or the names of xattrs.
	payload, nameRank, ofFile := -1, notAName, false
	var bare []byte
	for i := range fields.count {
		field, kind := fields.at(i), label.kinds[i]
		if len(field) == 0 || c.Digest == nil && c.readDigest(field) {
			continue
		}
		switch rank := rankName(field, kind, ofFile); {
		case rank > nameRank:
			c.Name, nameRank = field[:len(field)-1:len(field)-1], rank
			continue
		case payload < 0 && rank == notAName && hasPrefix(field, dmPayloadPrefix):
			payload = i
		case len(field) == 2 || len(field) == 4 || hasPrefix(field, "security."):
			ofFile = ofFile || kind != bufferField
		case len(field) == legacyDigestSize && bare == nil && (kind == bareDigestField || fields.count > 1 && i == 0):
			bare = field
		}
		switch kind {
		case bufferField:
			c.Buffer = field
		case signatureField:
			c.Signature = field
		}
	}
	if !hasPrefix(c.Name, dmNamePrefix) || ofFile {
		c.useBareDigest(bare)
		return
	}
	if payload < 0 {
		payload = c.findOddPayload(&fields, &label)
	}
	switch {
	case payload < 0:
	case label.kinds[payload] == bufferField:
		c.DM, c.Buffer = true, fields.at(payload)
	case c.couldMeasure(fields.at(payload)):
		c.DM, c.Buffer, c.Signature, c.Relabelled = true, fields.at(payload), nil, known
	}
	c.useBareDigest(bare)
}

// readLegacy recognises a digest followed by a padded name. No run of fields that holds a
// device-mapper event looks so: a length, which has zeros, comes between its name and payload.
func (c *Content) readLegacy(data []byte) bool {
	if len(data) != legacyDigestSize+legacyNameSize {
		return false
	}
	name, padding, found := bytes.Cut(data[legacyDigestSize:], []byte{0})
	if !found || !allZero(padding) {
		return false
	}
	c.Legacy, c.Name = true, name[:len(name):len(name)]
	c.useBareDigest(data[:legacyDigestSize:legacyDigestSize])
	return true
}

func (c *Content) useBareDigest(digest []byte) {
	if c.Digest == nil && digest != nil {
		c.Algorithm, c.Digest = sha1Name, digest
	}
}

// readDigest recognises "[type:]algorithm:", NUL, digest.
func (c *Content) readDigest(field []byte) bool {
	const longestPrefix = 32
	start := 0
	for i := 0; i+2 < len(field) && i < longestPrefix; i++ {
		switch ch := field[i]; {
		case ch == ':' && field[i+1] == 0:
			c.Algorithm, c.Digest = field[start:i:i], field[i+2:]
			return true
		case ch == ':':
			start = i + 1
		case !keyByte[ch]:
			return false
		}
	}
	return false
}

// Which of a record's strings is its name. No label can displace one that a verifier acts on.
const (
	notAName = iota
	anyString
	labelledName
	dmName
	kernelName
)

func rankName(field []byte, label fieldKind, ofFile bool) int {
	name := field[:len(field)-1]
	switch {
	case field[len(name)] != 0:
		return notAName
	case !ofFile && (kindOf(name) != Unknown || string(name) == "boot_aggregate"):
		return kernelName
	case bytes.IndexByte(name, 0) >= 0:
		return notAName
	case !ofFile && hasPrefix(name, dmNamePrefix):
		return dmName
	case label == nameField || hasPrefix(name, "/"):
		return labelledName
	case label == bareDigestField || label == uint32Field || label == uint16Field:
		return notAName
	}
	return anyString
}

// findOddPayload handles a dm_ name without a field that starts like a payload. That is an event
// only under one of the kernel's own names, since files and keyrings can be called anything.
func (c *Content) findOddPayload(fields *fieldList, label *format) (index int) {
	if kindOf(c.Name) == Unknown {
		return -1
	}
	var other Content
	for i := range fields.count {
		field := fields.at(i)
		switch {
		case len(field) == 0 || other.readDigest(field) || string(field[:len(field)-1]) == string(c.Name):
		case len(field) == legacyDigestSize && label.kinds[i] != bufferField && !hashesTo(field, c.Digest):
		case isCertificate(field):
			return -1
		default:
			return i
		}
	}
	c.DM = true
	return -1
}

// isCertificate recognises the start of a DER sequence, which every measured key is.
func isCertificate(field []byte) bool {
	return len(field) > 1 && field[0] == 0x30 && (field[1] >= 0x80 || int(field[1]) == len(field)-2)
}

// couldMeasure tells a relabelled payload from a signature or xattr that imitates one: the event
// digest of a payload is its own hash.
func (c *Content) couldMeasure(field []byte) bool {
	switch string(c.Algorithm) {
	case "sha1", "sha256", "sha384", "sha512":
		return hashesTo(field, c.Digest)
	}
	return hasPrefix(field, dmPayloadPrefix)
}
