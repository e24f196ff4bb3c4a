package decode

import "bytes"

// The legacy template is hashed without lengths: a digest, then a name padded with zeros.
const (
	legacyTemplate   = "ima"
	legacyDigestSize = 20
	legacyNameSize   = 256
)

var legacyPadding [legacyNameSize]byte

func appendLegacyName(dst, name []byte) []byte {
	return append(append(dst, name...), legacyPadding[len(name):]...)
}

type fieldKind uint8

const (
	noField         fieldKind = iota
	bareDigestField           // d
	digestField               // "algorithm:", NUL, digest
	nameField
	signatureField
	bufferField
	bytesField
	stringField // like a name, but without a NUL when empty
	uint32Field
	uint16Field
)

// maxFields is the kernel's limit for one template.
const maxFields = 15

// format lists a template's fields.
type format struct {
	kinds  [maxFields]fieldKind
	count  uint8
	legacy bool
}

func formatOf(kinds ...fieldKind) format {
	f := format{count: uint8(len(kinds))}
	copy(f.kinds[:], kinds)
	return f
}

var (
	legacyFormat = format{kinds: [maxFields]fieldKind{bareDigestField, nameField}, count: 2, legacy: true}
	ngFormat     = formatOf(digestField, nameField)
	sigFormat    = formatOf(digestField, nameField, signatureField)
	bufFormat    = formatOf(digestField, nameField, bufferField)
	modsigFormat = formatOf(digestField, nameField, signatureField, digestField, bytesField)
	evmFormat    = formatOf(digestField, nameField, signatureField, stringField, bytesField, bytesField,
		uint32Field, uint32Field, uint16Field)
)

// set looks up a built-in template or parses a custom one, whose name is its list of fields.
// An unknown template leaves f without fields.
func (f *format) set(template []byte) (known bool) {
	switch string(template) {
	case "ima-buf":
		*f = bufFormat
	case "ima-ng", "ima-ngv2":
		*f = ngFormat
	case "ima-sig", "ima-sigv2":
		*f = sigFormat
	case "ima-modsig":
		*f = modsigFormat
	case "evm-sig":
		*f = evmFormat
	case legacyTemplate:
		*f = legacyFormat
	default:
		*f = format{}
		for more := true; more; f.count++ {
			var id []byte
			id, template, more = bytes.Cut(template, []byte("|"))
			kind := kindOfField(id)
			if kind == noField || f.count == maxFields {
				*f = format{}
				return false
			}
			f.kinds[f.count] = kind
		}
	}
	return true
}

func kindOfField(id []byte) fieldKind {
	switch string(id) {
	case "d":
		return bareDigestField
	case "d-ng", "d-ngv2", "d-modsig":
		return digestField
	case "n", "n-ng":
		return nameField
	case "sig", "evmsig":
		return signatureField
	case "buf":
		return bufferField
	case "modsig", "xattrlengths", "xattrvalues":
		return bytesField
	case "xattrnames":
		return stringField
	case "iuid", "igid":
		return uint32Field
	case "imode":
		return uint16Field
	}
	return noField
}
