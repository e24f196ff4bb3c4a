package firmware

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
)

// Type is what an event claims to be. No digest covers it.
type Type uint32

// The types of the TCG PC Client Platform Firmware Profile that a verifier has a use for.
const (
	// NoAction events extend no PCR.
	NoAction     Type = 0x03
	Separator    Type = 0x04
	Tagged       Type = 0x06
	CRTMVersion  Type = 0x08
	IPL          Type = 0x0d
	Application  Type = 0x80000003
	FirmwareBlob Type = 0x80000008
	// FirmwareBlob2 is FirmwareBlob with a description.
	FirmwareBlob2 Type = 0x8000000a
	// HCRTM is the measurement that hardware makes before the processor starts.
	HCRTM Type = 0x80000010
)

// StartupLocality returns the locality that the TPM was started from, if this is the event that gives it.
func (e *Event) StartupLocality() (locality byte, ok bool) {
	rest, ok := bytes.CutPrefix(e.Data, []byte("StartupLocality\x00"))
	if !ok || e.Type != NoAction || len(rest) == 0 {
		return 0, false
	}
	return rest[0], true
}

// A GUID is in UEFI's byte order, in which the first three groups are little-endian.
type GUID [16]byte

// String returns the usual form, in lower case.
func (g GUID) String() string {
	le := binary.LittleEndian
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(g[:]), le.Uint16(g[4:]), le.Uint16(g[6:]), g[8:10], g[10:])
}

// Variable is a UEFI variable as an event describes it.
type Variable struct {
	Vendor GUID
	// Name is UTF-16, little-endian.
	Name  []byte
	Value []byte
	// Raw is the structure without any bytes that follow it in the event.
	Raw []byte
}

// Variable reads the event's data as a UEFI_VARIABLE_DATA, whatever the event's type.
func (e *Event) Variable() (v Variable, ok bool) {
	r := reader{rest: e.Data}
	v.Vendor = r.guid()
	nameLength, valueLength := r.uint64(), r.uint64()
	v.Name = r.bytes(2 * min(nameLength, MaxSize))
	v.Value = r.bytes(valueLength)
	v.Raw = e.Data[:len(e.Data)-len(r.rest)]
	return v, !r.failed
}

// A Signature is one entry of a Secure Boot database: a certificate, or the hash of an image.
type Signature struct {
	Type, Owner GUID
	Data        []byte
}

var errSignatureList = errors.New("not a list of UEFI signatures")

// Signatures yields the entries of the EFI_SIGNATURE_LISTs that make up the variable. An error is the last thing yielded.
func (v *Variable) Signatures() iter.Seq2[Signature, error] {
	const fixedSize, ownerSize = 28, 16
	return func(yield func(Signature, error) bool) {
		for r := (reader{rest: v.Value}); len(r.rest) > 0; {
			kind := r.guid()
			listSize, headerSize, entrySize := uint64(r.uint32()), uint64(r.uint32()), uint64(r.uint32())
			// The header is free-form. Were it read as entries, they would be ones that firmware never saw.
			r.bytes(headerSize)
			entries := reader{rest: r.bytes(listSize - fixedSize - headerSize)}
			if r.failed || len(entries.rest) > 0 && (entrySize < ownerSize || uint64(len(entries.rest))%entrySize != 0) {
				yield(Signature{}, errSignatureList)
				return
			}
			for len(entries.rest) > 0 {
				if !yield(Signature{kind, entries.guid(), entries.bytes(entrySize - ownerSize)}, nil) {
					return
				}
			}
		}
	}
}
