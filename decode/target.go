package decode

import (
	"bytes"
	"iter"
)

// Target is one row of a table. Name is empty for the target types that log nothing about themselves.
type Target struct {
	Index         uint32
	Truncated     bool   // the kernel ran out of room for the attributes
	Begin, Len    uint64 // in sectors
	Name, Version []byte
	// Attrs is in the order logged, without name and version. Whatever truncation cut is left out.
	Attrs []Attr
	// Raw is the text from "target_name=" to the end of the row, with its ";".
	Raw []byte
}

// Attr returns the value of an attribute.
func (t *Target) Attr(key string) ([]byte, bool) { return find(t.Attrs, key) }

// DataDevices yields the "major:minor" of each logged device that holds the target's data, which
// leaves out hash, log and metadata devices. The kernel logs none for crypt and raid.
func (t *Target) DataDevices() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i := range t.Attrs {
			if a := &t.Attrs[i]; holdsData(t.Name, a.Key) && !yield(a.Value) {
				return
			}
		}
	}
}

func holdsData(target, key []byte) bool {
	switch string(target) {
	case "linear":
		return string(key) == "device_name"
	case "verity":
		return string(key) == "data_device_name"
	case "integrity":
		return string(key) == "dev_name"
	case "cache":
		return string(key) == "cache_device" || string(key) == "cache_origin_device"
	case "snapshot", "snapshot-merge":
		return string(key) == "snap_origin_name" || string(key) == "snap_cow_name"
	case "striped":
		return hasPrefix(key, "stripe_") && bytes.HasSuffix(key, []byte("_device_name"))
	case "mirror":
		return hasPrefix(key, "mirror_device_") && isDigit(key[len(key)-1])
	case "multipath":
		return hasPrefix(key, "path_name_")
	}
	return false
}
