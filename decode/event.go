package decode

import "bytes"

// Kind is the operation that a device-mapper event records.
type Kind uint8

// The events that kernels log. Update comes from a patch that is not in mainline.
const (
	Unknown Kind = iota
	Load
	Resume
	Remove
	Clear
	Rename
	Update
)

// String returns "load", "resume", "remove", "clear", "rename", "update" or "unknown".
func (k Kind) String() string {
	if k > Update {
		k = Unknown
	}
	return [...]string{"unknown", "load", "resume", "remove", "clear", "rename", "update"}[k]
}

func kindOf(name []byte) Kind {
	switch string(name) {
	case "dm_table_load":
		return Load
	case "dm_device_resume":
		return Resume
	case "dm_device_remove":
		return Remove
	case "dm_table_clear":
		return Clear
	case "dm_device_rename":
		return Rename
	case "dm_target_update":
		return Update
	}
	return Unknown
}

// Metadata identifies a device, as it was when one of its tables was loaded.
type Metadata struct {
	Name, UUID                           []byte // unescaped
	Major, Minor, MinorCount, NumTargets uint32
	Named                                bool // Name and UUID were logged
	Numbered                             bool // the numbers were logged
}

// TableHash is the SHA-256 of the payloads that loaded a table.
type TableHash struct {
	Sum [32]byte
	Set bool
}

// Attr is a key and its value.
type Attr struct{ Key, Value []byte }

// Event is a decoded device-mapper payload. The zero value is ready for use. Its slices borrow
// from the payload and from the Event, until the next Unmarshal.
type Event struct {
	Kind    Kind
	Version []byte
	// Device is, on a remove, the active table's metadata if there is any, else the inactive one's.
	Device                   Metadata
	Inactive                 Metadata // on a remove only
	ActiveHash, InactiveHash TableHash
	NewName, NewUUID         []byte
	Capacity                 uint64 // in sectors
	HasCapacity              bool
	RemoveAll                bool
	NoData                   bool // the kernel had no table to report: "no_data", or "(null)" in a rename
	Damaged                  bool // a remove or clear holds freed memory in place of inactive metadata
	Targets                  []Target
	Extra                    []Attr // unknown keys outside rows

	attrs     []Attr // of all targets
	unescaped []byte
}

// maxExtra bounds the search for a repeated key.
const maxExtra = 64

// Unmarshal decodes the payload of the event called name. It refuses a payload that has more than
// one reading. After an error, only Kind is meaningful.
func (e *Event) Unmarshal(name, payload []byte) error {
	if e.reset(kindOf(name)); e.readUsual(payload) {
		return nil
	}
	return e.readAny(payload)
}

// readAny reads a payload of e.Kind.
func (e *Event) readAny(payload []byte) error {
	s := scanner{text: payload}
	e.start(&s)
	e.readItems(&s)
	if s.problem == "" {
		return nil
	}
	if e.Kind == Remove || e.Kind == Clear {
		retry := scanner{text: payload}
		if e.start(&retry); e.readDamaged(&retry) {
			return nil
		}
	}
	return s.err()
}

func (e *Event) reset(kind Kind) {
	// Field by field, which is much faster than clearing the whole and restoring the buffers.
	e.Kind, e.NewName, e.NewUUID, e.Capacity = kind, nil, nil, 0
	e.Device = Metadata{}
	e.Inactive = Metadata{}
	e.ActiveHash = TableHash{}
	e.InactiveHash = TableHash{}
	e.HasCapacity, e.RemoveAll, e.NoData, e.Damaged = false, false, false, false
	e.Targets, e.Extra, e.attrs, e.unescaped = e.Targets[:0], e.Extra[:0], e.attrs[:0], e.unescaped[:0]
}

func (e *Event) start(s *scanner) {
	e.reset(e.Kind)
	s.need(s.accept(dmPayloadPrefix), "want dm_version=")
	e.Version = s.version()
	s.need(s.accept(";"), "want ; after the version")
}

func (e *Event) readMetadata(s *scanner, m *Metadata) {
	s.need(!m.Named, "the device is named twice")
	s.need(s.accept("name="), "want name=")
	m.Name = s.escaped(&e.unescaped)
	s.need(s.accept(",uuid="), "want ,uuid=")
	m.UUID, m.Named = s.escaped(&e.unescaped), true
	if s.accept(",major=") {
		m.Major = s.uint32()
		s.need(s.accept(",minor="), "want ,minor=")
		m.Minor = s.uint32()
		s.need(s.accept(",minor_count="), "want ,minor_count=")
		m.MinorCount = s.uint32()
		s.need(s.accept(",num_targets="), "want ,num_targets=")
		m.NumTargets, m.Numbered = s.uint32(), true
	}
	for s.accept(",") {
		e.readExtra(s)
	}
	s.need(s.accept(";"), "want ; after the device")
}

// readItems reads everything after the version.
func (e *Event) readItems(s *scanner) {
	sawRemoveAll := false
	for !s.done() {
		switch first := s.text[s.at]; {
		case first == 'n' && s.sees("name="):
			e.readMetadata(s, &e.Device)
			continue
		case first == 'a' && s.accept("active_table_hash="):
			s.tableHash(&e.ActiveHash)
		case first == 'c' && s.accept("current_device_capacity="):
			s.need(!e.HasCapacity, "the capacity is given twice")
			e.Capacity, e.HasCapacity = s.uint64(), true
		case first == 't' && s.sees("target_index="):
			s.need(e.Kind == Load || e.Kind == Update || e.Kind == Unknown, "this event has no targets")
			e.readRows(s, false)
			continue
		case first == 'd' && s.accept("device_active_metadata="):
			e.readMetadata(s, &e.Device)
			continue
		case first == 'r' && s.accept("remove_all="):
			e.RemoveAll = s.accept("y")
			s.need(!sawRemoveAll && (e.RemoveAll || s.accept("n")), "want remove_all once, as y or n")
			sawRemoveAll = true
		case s.accept("device_inactive_metadata="):
			e.readMetadata(s, &e.Inactive)
			continue
		case s.accept("inactive_table_hash="):
			s.tableHash(&e.InactiveHash)
		case s.accept("new_name="):
			s.need(e.NewName == nil, "the new name is given twice")
			e.NewName = s.escaped(&e.unescaped)
			s.need(s.accept(",new_uuid="), "want ,new_uuid=")
			e.NewUUID = s.escaped(&e.unescaped)
		case e.Kind == Rename && s.accept("(null)"):
			e.NoData = true
			continue
		case s.accept("device_resume=no_data;"), s.accept("table_clear=no_data;"),
			s.accept("device_remove=no_data;"), s.accept("device_rename=no_data;"):
			e.NoData = true
			for s.accept("\x00") { // before Linux 5.18
			}
			continue
		default:
			e.readExtra(s)
		}
		s.need(s.accept(";") || s.accept(","), "want ; or , after a value")
	}
	if !e.Device.Named {
		e.Device = e.Inactive
	}
	e.checkComplete(s)
}

func (e *Event) checkComplete(s *scanner) {
	switch e.Kind {
	case Unknown:
	case Load, Update:
		s.need(e.Device.Numbered, "the device's name and numbers are missing")
	case Rename:
		s.need(e.NewName != nil, "the new name is missing")
		s.need(e.Device.Named || e.NoData, "the device is missing")
	default:
		s.need(e.Device.Numbered || e.Device.Named && e.NoData || e.Damaged, "the device is missing")
		s.need(e.HasCapacity || e.NoData || e.ActiveHash.Set || e.InactiveHash.Set, "the payload ends early")
	}
}

func (e *Event) readExtra(s *scanner) {
	key := s.key()
	switch string(key) {
	case "":
		s.fail("want a key and =")
	case "name", "uuid", "major", "minor", "minor_count", "num_targets", "new_uuid", "dm_version":
		s.fail("a key is repeated or out of place")
	}
	_, repeated := find(e.Extra, string(key))
	s.need(!repeated, "a key is repeated")
	s.need(len(e.Extra) < maxExtra, "more than 64 unknown keys")
	e.Extra = append(e.Extra, Attr{key, s.escaped(&e.unescaped)})
}

// readDamaged reads a payload in which the kernel copied freed memory for the inactive metadata:
// after a clear, that is the active metadata, which a rename frees. The memory can hold anything,
// so what follows it is found from the right.
func (e *Event) readDamaged(s *scanner) bool {
	var tail int
	if e.Kind == Clear {
		tail = bytes.LastIndex(s.text, []byte("inactive_table_hash="))
	} else {
		if s.accept("device_active_metadata=") {
			e.readMetadata(s, &e.Device)
		}
		s.need(s.accept("device_inactive_metadata="), "want device_inactive_metadata=")
		tail = bytes.LastIndex(s.text, []byte("remove_all="))
		for _, key := range [...]string{"inactive_table_hash=", "active_table_hash="} {
			if at := tail - len(key) - tableHashText - len(","); at >= s.at && hasPrefix(s.text[at:], key) {
				tail = at
			}
		}
	}
	if tail <= s.at {
		return false
	}
	s.at, e.Damaged = tail, true
	e.readItems(s)
	return s.problem == "" && e.HasCapacity
}

func find(attrs []Attr, key string) ([]byte, bool) {
	for i := range attrs {
		if string(attrs[i].Key) == key {
			return attrs[i].Value, true
		}
	}
	return nil, false
}
