package boot

import (
	"bytes"
	"crypto"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/decode/firmware"
)

const (
	globalVendor   = "8be4df61-93ca-11d2-aa0d-00e098032b8c"
	databaseVendor = "d719b2cb-3d3a-4596-a3bc-dad00e67656f"
	imageHashType  = "c1c41626-504c-4092-aca9-41f936934328"
	// shimVendor is 605dab50-e046-4300-abb6-3dd810dd8b23 as it is logged.
	shimVendor = "\x50\xab\x5d\x60\x46\xe0\x00\x43\xab\xb6\x3d\xd8\x10\xdd\x8b\x23"
)

type variableName struct{ vendor, name string }

// The variables that configure Secure Boot, in the order that firmware measures them.
const (
	secureBootVariable = iota
	pkVariable
	kekVariable
	dbVariable
	dbxVariable
)

var configuration = [...]variableName{
	{globalVendor, "SecureBoot"}, {globalVendor, "PK"}, {globalVendor, "KEK"}, {databaseVendor, "db"}, {databaseVendor, "dbx"},
}

// readSecureBoot takes the configuration from before PCR 7's first separator, since anything
// after it may have been added by root.
func (r *reading) readSecureBoot() {
	events, ends := r.registers[secureBootPCR], r.sums(separators...)
	end := slices.IndexFunc(events, func(m measurement) bool { return slices.Contains(ends, m.digest) })
	if end < 0 {
		return
	}
	var values [len(configuration)]*firmware.Variable
	var contradicted [len(configuration)]bool
	for i, m := range events {
		if slices.Contains(ends, m.digest) {
			continue
		}
		v, ok := r.variable(m, i)
		if !ok {
			continue
		}
		name := variableName{v.Vendor.String(), fromUTF16(v.Name)}
		switch which := slices.Index(configuration[:], name); {
		case name == variableName{databaseVendor, "vendor_db"} && len(v.Value) > len(firmware.GUID{}):
			r.VendorKeys = append(r.VendorKeys, KeyID(v.Value[len(firmware.GUID{}):]))
		case which < 0:
		case values[which] == nil && i < end:
			values[which] = &v
		case values[which] != nil && which != dbVariable:
			// A later event named db is the one entry that vouched for an image, not a change.
			contradicted[which] = contradicted[which] || !bytes.Equal(values[which].Value, v.Value)
		}
	}
	on := values[secureBootVariable] != nil && bytes.Equal(values[secureBootVariable].Value, []byte{1})
	r.SecureBoot = on && !contradicted[secureBootVariable] && !r.voidsSecureBoot()
	r.PK, r.KEK, r.DB = entries(values[pkVariable]), entries(values[kekVariable]), entries(values[dbVariable])
	r.dbx = entries(values[dbxVariable])
	for _, id := range r.dbx {
		r.revoked = append(r.revoked, shortHash(id))
	}
	slices.Sort(r.revoked)
	r.revoked = slices.Compact(r.revoked)
}

// variable returns the variable that the event at a place in PCR 7 has a digest of.
func (r *reading) variable(m measurement, place int) (firmware.Variable, bool) {
	v, ok := m.Variable()
	if ok {
		// Old shims log one byte more than they hash.
		_, ok = r.covered(m, m.Data, v.Raw, m.Data[:max(len(v.Raw), len(m.Data)-1)])
	}
	// Some TPM 1.2 firmware hashes the value alone. Only its place then proves the name.
	if !ok && place < len(configuration) && configuration[place] == (variableName{v.Vendor.String(), fromUTF16(v.Name)}) && r.Bank == crypto.SHA1 {
		_, ok = r.covered(m, v.Value)
	}
	if !ok {
		r.Unexplained++
	}
	return v, ok
}

// voidsSecureBoot reports whether a debugger could attach, or shim was told to check nothing.
// Both are known by their digests, which cannot be hidden.
func (r *reading) voidsSecureBoot() bool {
	const name, maxPadding = "MokSBState", 8
	lengths := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, uint64(len(name))), 1)
	validationOff := shimVendor + string(lengths) + toUTF16(name) + "\x01"
	voids := r.sums("UEFI Debug Mode", "UEFI Debug Mode\x00")
	for padding := range maxPadding {
		voids = append(voids, r.sum(validationOff+strings.Repeat("\x00", padding)))
	}
	return slices.ContainsFunc(r.registers[secureBootPCR], func(m measurement) bool { return slices.Contains(voids, m.digest) })
}

// entries identifies those of a database. One that cannot be read counts as a single entry, so
// that it passes no list by being empty.
func entries(v *firmware.Variable) (ids []Digest) {
	if v == nil {
		return nil
	}
	for s, err := range v.Signatures() {
		switch {
		case err != nil:
			return []Digest{Sum(crypto.SHA256, string(v.Value))}
		case s.Type.String() == imageHashType:
			ids = append(ids, KeyID(s.Data))
		default:
			ids = append(ids, Sum(crypto.SHA256, string(s.Data)))
		}
	}
	return ids
}
