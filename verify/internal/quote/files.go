package quote

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"

	"github.com/imaflow/imaflow/decode/paste"
	"github.com/imaflow/imaflow/decode/textfile"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A file that was damaged on the way gets an error here. One that has the right shape but for some
// of its bytes is returned, so that it is judged, and fails, as a forgery.

const (
	magic = "\xffTCG"
	// maxFileSize is many times what tpm2_quote prints for four whole banks.
	maxFileSize = 256 << 10
	// maxName is the size of a TPM2B_NAME or a TPM2B_DATA: an algorithm and the widest digest.
	maxName = 2 + 64
)

// The lines of what tpm2_quote prints.
var (
	printedQuote     = regexp.MustCompile(`\bquoted: *([0-9a-fA-F\s>]+)\bsignature:`)
	printedSignature = regexp.MustCompile(`\bsig: *([0-9a-fA-F\s>]+)(\bpcrs:|$)`)
)

// originals returns what a file may stand for.
func originals(data []byte, printed *regexp.Regexp) (all [][]byte) {
	if len(data) > maxFileSize {
		return nil
	}
	all = textfile.Originals(data)
	var shown strings.Builder
	for line := range strings.Lines(textfile.Decode(data)) {
		shown.WriteString(paste.Shown(line) + "\n")
	}
	if found := printed.FindStringSubmatch(shown.String()); found != nil {
		if value, err := hex.DecodeString(strings.Join(strings.Fields(strings.ReplaceAll(found[1], ">", "")), "")); err == nil {
			all = slices.Insert(all, 0, value)
		}
	}
	for _, original := range all {
		if inner, ok := withoutSize(original); ok {
			all = append(all, inner)
		}
	}
	return all
}

// withoutSize takes off the length that the TPM, or a C structure in memory, puts before its content.
func withoutSize(data []byte) ([]byte, bool) {
	for _, order := range [...]binary.ByteOrder{binary.BigEndian, binary.LittleEndian} {
		if len(data) > 4 && int64(order.Uint32(data)) == int64(len(data)-4) {
			return data[4:], true
		}
	}
	for _, order := range [...]binary.ByteOrder{binary.BigEndian, binary.LittleEndian} {
		if len(data) <= 2 {
			break
		}
		// A structure in memory has zeros after its content.
		if size := 2 + int(order.Uint16(data)); size > 2 && size <= len(data) && len(bytes.TrimLeft(data[size:], "\x00")) == 0 {
			return data[2:size], true
		}
	}
	return nil, false
}

// ReadMessage returns the TPMS_ATTEST that a file holds.
func ReadMessage(data []byte) ([]byte, error) {
	all := originals(data, printedQuote)
	for _, message := range all {
		var q Quote
		var unsupported unsupportedBank
		if err := q.readAttest(message); err == nil {
			return message, nil
		} else if errors.As(err, &unsupported) && unsupported.isReal() {
			return nil, fmt.Errorf("the quote cannot be checked: %w; quote a SHA-256 bank", err)
		}
	}
	form := ""
	if textfile.IsText(data) {
		form = "is in base64 or hex, and "
	}
	for _, message := range all {
		switch {
		case len(message) < len(magic):
		case string(message[:len(magic)]) != magic:
			if new(Quote).readAttest(append([]byte(magic), message[len(magic):]...)) == nil {
				return message, nil
			}
		case isCutMessage(message):
			return nil, fmt.Errorf("the quote %sis cut short: copy it again", form)
		case !bytes.Contains(message, []byte{0}):
			return nil, errors.New("the quote has lost its zero bytes, as in a shell variable: copy the file itself, or pass it as base64")
		case isPadded(message):
			return nil, errors.New("other data follows the quote: give only the file that tpm2_quote -m writes")
		default:
			return message, nil
		}
	}
	if bytes.HasPrefix(data, []byte("/1RDR")) || bytes.HasPrefix(bytes.ToLower(data), []byte("ff544347")) {
		return nil, errors.New("the quote is in base64 or hex, and is cut short or damaged: copy it again")
	}
	return nil, errors.New("not a TPM quote: " + cmp.Or(textfile.Damage(data), "it lacks the TPM's magic number; give the file that tpm2_quote -m writes"))
}

// messageSize returns how long a quote's own fields say that it is, or -1 if no TPM wrote them.
// Where the message ends early, it returns a size past that end.
func messageSize(message []byte) int {
	const tag, clockAndFirmware = 2, 17 + 8
	// Zeros in place of what is missing read as empty fields.
	padded := append(slices.Clone(message), make([]byte, 4*maxName)...)
	in := cryptobyte.String(padded)
	var signer, nonce, digest cryptobyte.String
	var count uint32
	ok := in.Skip(len(magic)+tag) && in.ReadUint16LengthPrefixed(&signer) && in.ReadUint16LengthPrefixed(&nonce) &&
		in.Skip(clockAndFirmware) && in.ReadUint32(&count) && count <= uint32(len(pcr.Hashes))
	present := func() bool { return len(padded)-len(in) <= len(message) }
	for ; ok && count > 0; count-- {
		var selection pcr.Selection
		selection, _, ok = pcr.ReadSelection(&in)
		ok = ok && (selection.Bank != 0 || !present())
	}
	ok = ok && in.ReadUint16LengthPrefixed(&digest) && len(signer) <= maxName && len(nonce) <= maxName
	if !ok || pcr.OfSize(len(digest)) == 0 && (len(digest) > 0 || present()) {
		return -1
	}
	return len(padded) - len(in)
}

func isCutMessage(message []byte) bool { return messageSize(message) > len(message) }

func isPadded(message []byte) bool {
	size := messageSize(message)
	return size >= 0 && size < len(message)
}

// ReadSignature returns the signature that a file holds, in a form that Unmarshal reads.
func ReadSignature(data []byte) ([]byte, error) {
	if lostBytes(data) {
		return nil, errors.New("not a TPM signature: an editor or a change of encoding has replaced some of its bytes: copy the file itself, or pass it as base64")
	}
	all := originals(data, printedSignature)
	// Unmarshal takes any bytes of an RSA key's size for a plain signature, so that form comes last.
	for _, signature := range all {
		if new(Quote).readSignature(signature) == nil {
			return signature, nil
		}
	}
	for _, signature := range all {
		q := Quote{Claim: pcr.Claim{Digest: make([]byte, sha256.Size)}}
		if q.readPlainSignature(signature) && !startsSignature(signature) {
			return signature, nil
		}
	}
	if damage := textfile.Damage(data); damage != "" && (len(all) == 0 || !textfile.IsText(data)) {
		return nil, errors.New("not a TPM signature: " + damage)
	}
	for _, signature := range all {
		switch scheme := schemeOf(signature); {
		case isForeignSignature(signature):
			return nil, fmt.Errorf("the signature's scheme (%#04x) or hash is not supported: use a key that signs with RSASSA, RSAPSS or ECDSA, and SHA-2", uint16(scheme))
		case slices.Contains(signatureSizes, len(signature)) && !isCutSignature(signature):
			return signature, nil
		case startsSignature(signature):
			return nil, errors.New("the signature is cut short, or other data follows it: copy it again")
		}
	}
	return nil, errors.New("not a TPM signature, as it is or in base64 or hex: give the file that tpm2_quote -s writes")
}

// lostBytes recognises a signature that has kept its size, but has spaces for its zero bytes or
// question marks for those above ASCII. Either would otherwise pass for a forgery.
func lostBytes(signature []byte) bool {
	const header = 4
	if !slices.Contains(signatureSizes, len(signature)) {
		return false
	}
	if signature[0] == ' ' && !slices.Contains(signature, 0) {
		return startsSignature(bytes.ReplaceAll(signature[:header], []byte(" "), []byte{0}))
	}
	return slices.Max(signature) < utf8.RuneSelf && bytes.Count(signature, []byte("?")) > len(signature)/4
}

// signatureSizes are those of whole signatures: ECDSA on three curves in either form, and RSA.
var signatureSizes = []int{70, 71, 72, 102, 103, 104, 138, 139, 140, 6 + 256, 6 + 384, 6 + 512}

func schemeOf(signature []byte) tpm2.TPMAlgID {
	if len(signature) < 2 {
		return 0
	}
	return tpm2.TPMAlgID(binary.BigEndian.Uint16(signature))
}

func startsSignature(signature []byte) bool {
	scheme := schemeOf(signature)
	return (scheme == tpm2.TPMAlgRSASSA || scheme == tpm2.TPMAlgRSAPSS || scheme == tpm2.TPMAlgECDSA) &&
		len(signature) >= 4 && pcr.OfAlgorithm(binary.BigEndian.Uint16(signature[2:])) != 0
}

// isCutSignature reports whether a signature is the start of one of a usual size.
func isCutSignature(signature []byte) bool {
	const header = 6
	if len(signature) >= header && startsSignature(signature) && schemeOf(signature) != tpm2.TPMAlgECDSA {
		size := header + int(binary.BigEndian.Uint16(signature[header-2:]))
		return size > len(signature) && slices.Contains(signatureSizes, size)
	}
	for missing := 1; missing <= 2; missing++ {
		longer := append(slices.Clone(signature), make([]byte, missing)...)
		if slices.Contains(signatureSizes, len(longer)) && new(Quote).readSignature(longer) == nil {
			return true
		}
	}
	return false
}

// isForeignSignature recognises what a TPM signs with SM2, EC-Schnorr or SM3.
func isForeignSignature(signature []byte) bool {
	scheme := schemeOf(signature)
	return scheme == tpm2.TPMAlgSM2 || scheme == tpm2.TPMAlgECSchnorr ||
		scheme == tpm2.TPMAlgECDSA && schemeOf(signature[2:]) == tpm2.TPMAlgSM3256
}

// unsupportedBank is the TPM_ALG_ID of a quoted bank that cannot be replayed.
type unsupportedBank tpm2.TPMAlgID

var unsupportedBanks = map[unsupportedBank]string{
	unsupportedBank(tpm2.TPMAlgSM3256): "SM3", unsupportedBank(tpm2.TPMAlgSHA3256): "SHA3-256",
	unsupportedBank(tpm2.TPMAlgSHA3384): "SHA3-384", unsupportedBank(tpm2.TPMAlgSHA3512): "SHA3-512",
}

func (b unsupportedBank) isReal() bool { return unsupportedBanks[b] != "" }

func (b unsupportedBank) Error() string {
	if b.isReal() {
		return fmt.Sprintf("it selects the unsupported bank %#04x (%s)", uint16(b), unsupportedBanks[b])
	}
	return fmt.Sprintf("it selects the unsupported bank %#04x", uint16(b))
}

// Selections returns the registers that a TPMS_ATTEST covers, or none if it cannot be read.
func Selections(message []byte) []pcr.Selection {
	var q Quote
	if q.readAttest(message) != nil {
		return nil
	}
	return q.Claim.Selections
}
