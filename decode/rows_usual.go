package decode

import (
	"encoding/binary"
	"slices"
)

// usualKey is a ",key=" prepared for comparison a word at a time.
type usualKey struct {
	words, masks [4]uint64
	size         int
	endsFreeText bool // until this key comes, the text may be part of the value before
}

const usualKeyWindow = 32

func usualKeys(names ...string) []usualKey {
	keys := make([]usualKey, len(names))
	for i, name := range names {
		k := &keys[i]
		k.endsFreeText = name == "key_size"
		for _, c := range []byte("," + name + "=") {
			k.words[k.size/8] |= uint64(c) << (k.size % 8 * 8)
			k.masks[k.size/8] |= 0xff << (k.size % 8 * 8)
			k.size++
		}
	}
	return keys
}

func (k *usualKey) starts(text *[usualKeyWindow]byte) bool {
	return binary.LittleEndian.Uint64(text[0:])&k.masks[0] == k.words[0] &&
		binary.LittleEndian.Uint64(text[8:])&k.masks[1] == k.words[1] &&
		binary.LittleEndian.Uint64(text[16:])&k.masks[2] == k.words[2] &&
		binary.LittleEndian.Uint64(text[24:])&k.masks[3] == k.words[3]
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

// readUsualAttrs is a short cut to what readAttrs finds in a row of the usual keys with plain
// values. Keys that come in order cannot repeat, and need not be scanned byte by byte. On any
// other row it reads nothing.
func (e *Event) readUsualAttrs(row *scanner, t *Target) {
	var keys []usualKey
	switch string(t.Name) {
	case "linear":
		keys = linearKeys
	case "crypt":
		keys = cryptKeys
	case "verity":
		keys = verityKeys
	}
	text := row.text[row.at:]
	if keys == nil {
		return
	}
	// The row's last bytes, padded so that a window fits wherever a key starts.
	var tail [2 * usualKeyWindow]byte
	tailStart := max(len(text)-usualKeyWindow, 0)
	copy(tail[:], text[tailStart:])

	attrs, at := e.attrs, 0
	for i := range keys {
		k, window := &keys[i], text[at:]
		if at >= tailStart {
			window = tail[at-tailStart:]
		}
		if !k.starts((*[usualKeyWindow]byte)(window)) {
			if k.endsFreeText {
				return
			}
			continue
		}
		start := at + k.size
		end := start + indexSeparator(text[start:])
		attrs = slices.Grow(attrs, 1)[:len(attrs)+1]
		a := &attrs[len(attrs)-1]
		a.Key, a.Value = text[at+1:start-1:start-1], text[start:end:end]
		if at = end; at == len(text) {
			e.attrs, row.at = attrs, len(row.text)
			return
		}
	}
}
