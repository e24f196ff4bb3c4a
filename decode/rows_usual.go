package decode

import (
	"encoding/binary"
	"slices"
)

// usualKey is a ",key=" prepared for comparison a word at a time, with the text that ends where it does.
type usualKey struct {
	words, masks [usualKeyWindow / 8]uint64
	size         int
	endsFreeText bool // until this key comes, the text may be part of the value before
}

const usualKeyWindow = 24

func usualKeys(names ...string) []usualKey {
	keys := make([]usualKey, len(names))
	for i, name := range names {
		k := &keys[i]
		k.size, k.endsFreeText = len(name)+len(",="), name == "key_size"
		for j, c := range []byte("," + name + "=") {
			at := usualKeyWindow - k.size + j
			k.words[at/8] |= uint64(c) << (at % 8 * 8)
			k.masks[at/8] |= 0xff << (at % 8 * 8)
		}
	}
	return keys
}

func (k *usualKey) ends(text *[usualKeyWindow]byte) bool {
	return binary.LittleEndian.Uint64(text[16:])&k.masks[2] == k.words[2] &&
		binary.LittleEndian.Uint64(text[8:])&k.masks[1] == k.words[1] &&
		binary.LittleEndian.Uint64(text[0:])&k.masks[0] == k.words[0]
}

// The keys of the commonest targets, in the kernel's order.
var (
	linearKeys = usualKeys("device_name", "start")
	cryptKeys  = usualKeys("allow_discards", "same_cpu_crypt", "high_priority", "submit_from_crypt_cpus",
		"no_read_workqueue", "no_write_workqueue", "iv_large_sectors", "integrity_tag_size", "cipher_auth",
		"sector_size", "cipher_string", "key_size", "key_parts", "key_extra_size", "key_mac_size")
	verityKeys = usualKeys("hash_failed", "verity_version", "data_device_name", "hash_device_name",
		"verity_algorithm", "root_digest", "salt", "ignore_zero_blocks", "check_at_most_once", "verity_mode",
		"verity_error_mode")
)

// readUsualRow is a short cut to what readAnyRow finds in a row of the usual keys with plain
// values. Keys that come in order cannot repeat, and need not be scanned byte by byte. It returns
// the size of the row, or zero for any other.
func (e *Event) readUsualRow(text []byte, t *Target) int {
	raw := t.readUsualPlace(text)
	if len(raw) <= 19 || string(raw[:12]) != "target_name=" {
		return 0
	}
	var keys []usualKey
	at := 18
	switch {
	case string(raw[12:18]) == "linear":
		keys = linearKeys
	case string(raw[12:18]) == "verity":
		keys = verityKeys
	case string(raw[12:17]) == "crypt":
		keys, at = cryptKeys, 17
	}
	if len(raw) <= at+16 || string(raw[at:][:16]) != ",target_version=" {
		return 0
	}
	end := versionEnd(raw, at+16)
	t.Name, t.Version = raw[12:at:at], raw[at+16:end:end]

	first := len(e.attrs)
	attrs, size := appendUsualAttrs(e.attrs, raw, end, keys)
	if size == 0 || size >= cutRowSize || size < len(raw) && !hasPrefix(raw[size:], rowStart) {
		return 0
	}
	e.attrs, t.Attrs, t.Raw, t.Truncated = attrs, attrs[first:len(attrs):len(attrs)], raw[:size:size], false
	return len(text) - len(raw) + size
}

// readUsualPlace reads a row's three numbers. It returns what follows, or nil.
func (t *Target) readUsualPlace(text []byte) []byte {
	if len(text) <= 13 || string(text[:13]) != rowStart {
		return nil
	}
	if t.Index, text = cutNumber[uint32](text[13:], uint32Digits); len(text) <= 14 || string(text[:14]) != ",target_begin=" {
		return nil
	}
	if t.Begin, text = cutNumber[uint64](text[14:], uint64Digits); len(text) <= 12 || string(text[:12]) != ",target_len=" {
		return nil
	}
	if t.Len, text = cutNumber[uint64](text[12:], uint64Digits); len(text) <= 1 || text[0] != ',' {
		return nil
	}
	return text[1:]
}

// appendUsualAttrs reads from row[at], which is at least a window from its start. It returns the
// offset after the row's ";", or zero. No value that it takes has an "=", so none can imitate a row.
func appendUsualAttrs(attrs []Attr, row []byte, at int, keys []usualKey) (_ []Attr, size int) {
	n := len(attrs)
	attrs = slices.Grow(attrs, len(keys))[:n+len(keys)]
	for i := range keys {
		k := &keys[i]
		start := at + k.size
		if start+1 >= len(row) || !k.ends((*[usualKeyWindow]byte)(row[start-usualKeyWindow:start])) {
			if k.endsFreeText {
				break
			}
			continue
		}
		// Most values are one letter or digit.
		end := start + 1
		if !keyByte[row[start]] || row[end] != ',' {
			end = start + indexSeparator(row[start:], '=')
		}
		a := &attrs[n]
		a.Key, a.Value = row[at+1:start-1:start-1], row[start:end:end]
		if n, at = n+1, end; at < len(row) && row[at] == ';' {
			return attrs[:n], at + 1
		}
	}
	return nil, 0
}
