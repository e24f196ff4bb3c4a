package decode

// The short cuts of this file and rows_usual.go compare literals of at most 16 bytes in place,
// which the compiler does without a call. Each reports false for anything unusual, and leaves that to
// the general code.

// readUsual is a short cut to what readItems finds in a load, in a resume, and in the removal of a
// device with no inactive table, as current kernels write them.
func (e *Event) readUsual(payload []byte) bool {
	if len(payload) <= 11 || string(payload[:11]) != dmPayloadPrefix {
		return false
	}
	end := versionEnd(payload, 11)
	e.Version = payload[11:end:end]
	text := payload[end:]
	switch {
	case e.Kind != Remove && len(text) > 6 && string(text[:6]) == ";name=":
		text = text[6:]
	case e.Kind == Remove && len(text) > 29 && string(text[:15]) == ";device_active_" && string(text[15:29]) == "metadata=name=":
		text = text[29:]
	default:
		return false
	}
	text = e.Device.readUsual(text)
	switch {
	case len(text) == 0:
		return false
	case e.Kind == Load:
		s := scanner{text: payload, at: len(payload) - len(text)}
		e.readRows(&s, true)
		return s.problem == ""
	default:
		return (e.Kind == Resume || e.Kind == Remove) && e.readUsualEnd(text)
	}
}

// readUsual reads from the value of "name=" to the ";". It returns what follows, or nil.
func (m *Metadata) readUsual(text []byte) []byte {
	end := indexSeparator(text, '\\')
	if m.Name, text = text[:end:end], text[end:]; len(text) <= 6 || string(text[:6]) != ",uuid=" {
		return nil
	}
	text = text[6:]
	end = indexSeparator(text, '\\')
	if m.UUID, text = text[:end:end], text[end:]; len(text) <= 7 || string(text[:7]) != ",major=" {
		return nil
	}
	if m.Major, text = cutNumber[uint32](text[7:], uint32Digits); len(text) <= 7 || string(text[:7]) != ",minor=" {
		return nil
	}
	if m.Minor, text = cutNumber[uint32](text[7:], uint32Digits); len(text) <= 13 || string(text[:13]) != ",minor_count=" {
		return nil
	}
	if m.MinorCount, text = cutNumber[uint32](text[13:], uint32Digits); len(text) <= 13 || string(text[:13]) != ",num_targets=" {
		return nil
	}
	if m.NumTargets, text = cutNumber[uint32](text[13:], uint32Digits); len(text) <= 1 || text[0] != ';' {
		return nil
	}
	m.Named, m.Numbered = true, true
	return text[1:]
}

// readUsualEnd reads what follows the device in a resume or a removal.
func (e *Event) readUsualEnd(text []byte) bool {
	const hashStart, hashEnd = 25, 25 + 64
	if len(text) <= hashEnd+14 || string(text[:13]) != "active_table_" || string(text[13:hashStart]) != "hash=sha256:" ||
		!decodeHex(e.ActiveHash.Sum[:], text[hashStart:hashEnd]) {
		return false
	}
	if text = text[hashEnd:]; string(text[:13]) == ",remove_all=n" {
		text = text[13:]
	}
	if len(text) <= 25 || string(text[:16]) != ";current_device_" || string(text[16:25]) != "capacity=" {
		return false
	}
	e.Capacity, text = cutNumber[uint64](text[25:], uint64Digits)
	e.ActiveHash.Set, e.HasCapacity = true, true
	return string(text) == ";"
}

// Numbers of this many digits cannot overflow.
const (
	uint32Digits = 9
	uint64Digits = 19
)

// cutNumber returns the number that text starts with and what follows it, or nothing.
func cutNumber[N uint32 | uint64](text []byte, mostDigits int) (n N, rest []byte) {
	for i, c := range text {
		if c -= '0'; c > 9 {
			if i == 0 || i > mostDigits {
				break
			}
			return n, text[i:]
		}
		n = n*10 + N(c)
	}
	return 0, nil
}
