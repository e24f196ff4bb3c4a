package quote

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha512"
	"errors"
	"fmt"
	"math/big"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// maxSelections is HASH_COUNT in the largest TPM software stacks.
const maxSelections = 16

// Clock is a TPM's notion of when it made a quote.
type Clock struct {
	// Resets counts reboots, and Restarts the resumes since the last one.
	Resets, Restarts uint32
	Milliseconds     uint64
}

// Compare orders two clocks of one key. Outside the endorsement hierarchy a TPM adds a secret
// constant to its counters, so they are compared by difference.
func (c Clock) Compare(other Clock) int {
	return cmp.Or(c.CompareBoot(other), cmp.Compare(int32(c.Restarts-other.Restarts), 0), cmp.Compare(c.Milliseconds, other.Milliseconds))
}

// CompareBoot orders two clocks by their reboots alone.
func (c Clock) CompareBoot(other Clock) int { return cmp.Compare(int32(c.Resets-other.Resets), 0) }

// Quote is a TPMS_ATTEST with its TPMT_SIGNATURE. It borrows from both.
//
// go-tpm's reflection takes longer to read the two than RSA takes to verify them, so they are
// read here, and the tests compare the result with go-tpm's.
type Quote struct {
	Nonce []byte
	Clock Clock
	// Claim's Hash is that of the signature, as the TPM uses it for the PCR digest too.
	Claim pcr.Claim

	message, signer []byte
	scheme          tpm2.TPMAlgID
	// first is the RSA signature or ECDSA's r; second is ECDSA's s.
	first, second cryptobyte.String
}

// Unmarshal reads a quote without checking its signature.
func (q *Quote) Unmarshal(message, signature []byte) error {
	*q = Quote{message: message, Claim: pcr.Claim{Selections: q.Claim.Selections[:0]}}
	if err := q.readAttest(message); err != nil {
		return err
	}
	if err := q.readSignature(signature); err != nil && !q.readPlainSignature(signature) {
		return err
	}
	if len(q.Claim.Digest) != q.Claim.Hash.Size() {
		return errors.New("its PCR digest is not of the signature's hash")
	}
	return nil
}

var errAttestShape = errors.New("it is not a whole TPMS_ATTEST")

func (q *Quote) readAttest(in cryptobyte.String) error {
	var magic, count uint32
	var tag uint16
	if !in.ReadUint32(&magic) || magic != uint32(tpm2.TPMGeneratedValue) {
		return errors.New("it does not start with the TPM's magic number")
	}
	if !in.ReadUint16(&tag) || tag != uint16(tpm2.TPMSTAttestQuote) {
		return fmt.Errorf("it is an attestation of type %#04x, not a quote", tag)
	}
	const safeAndFirmware = 1 + 8
	var signer, nonce, digest cryptobyte.String
	ok := in.ReadUint16LengthPrefixed(&signer) && in.ReadUint16LengthPrefixed(&nonce) &&
		in.ReadUint64(&q.Clock.Milliseconds) && in.ReadUint32(&q.Clock.Resets) && in.ReadUint32(&q.Clock.Restarts) &&
		in.Skip(safeAndFirmware) && in.ReadUint32(&count)
	if !ok || count > maxSelections {
		return errAttestShape
	}
	for range count {
		if err := q.readSelection(&in); err != nil {
			return err
		}
	}
	if !in.ReadUint16LengthPrefixed(&digest) || !in.Empty() {
		return errAttestShape
	}
	q.signer, q.Nonce, q.Claim.Digest = signer, nonce, digest
	return nil
}

func (q *Quote) readSelection(in *cryptobyte.String) error {
	selection, algorithm, ok := pcr.ReadSelection(in)
	if !ok {
		return errAttestShape
	}
	// A TPM empties the selection of a bank that is not active.
	if selection.PCRs == 0 {
		return nil
	}
	if selection.Bank == 0 {
		return unsupportedBank(algorithm)
	}
	q.Claim.Selections = append(q.Claim.Selections, selection)
	return nil
}

func (q *Quote) readSignature(in cryptobyte.String) error {
	var scheme, hash uint16
	ok := in.ReadUint16(&scheme) && in.ReadUint16(&hash) && in.ReadUint16LengthPrefixed(&q.first)
	q.scheme, q.Claim.Hash = tpm2.TPMAlgID(scheme), pcr.OfAlgorithm(hash)
	switch q.scheme {
	case tpm2.TPMAlgRSASSA, tpm2.TPMAlgRSAPSS:
	case tpm2.TPMAlgECDSA:
		ok = ok && in.ReadUint16LengthPrefixed(&q.second)
	default:
		ok = false
	}
	if !ok || !in.Empty() || q.Claim.Hash == 0 {
		return errors.New("its signature is not a TPMT_SIGNATURE of RSASSA, RSAPSS or ECDSA with SHA-1 or SHA-2")
	}
	return nil
}

// readPlainSignature reads what tpm2_quote -f plain writes: ECDSA in DER, or bare RSA of either
// scheme. It names no hash, but the PCR digest is of the same one.
func (q *Quote) readPlainSignature(signature cryptobyte.String) bool {
	q.Claim.Hash = pcr.OfSize(len(q.Claim.Digest))
	in, bits := signature, 8*len(signature)
	var pair cryptobyte.String
	switch {
	case in.ReadASN1(&pair, asn1.SEQUENCE) && in.Empty() &&
		pair.ReadASN1(&q.first, asn1.INTEGER) && pair.ReadASN1(&q.second, asn1.INTEGER) && pair.Empty():
		q.scheme = tpm2.TPMAlgECDSA
	case bits >= minRSABits && bits <= maxRSABits && bits%1024 == 0:
		q.scheme, q.first = tpm2.TPMAlgRSA, signature
	default:
		return false
	}
	return q.Claim.Hash != 0
}

// SignedBy reports whether the key made the signature.
func (q *Quote) SignedBy(key *Key) bool {
	var sum [sha512.Size]byte
	digest := pcr.Sum(q.Claim.Hash, &sum, q.message)
	switch {
	case !q.inPlace(key):
		return false
	case q.scheme == tpm2.TPMAlgRSASSA && key.rsa != nil:
		return rsa.VerifyPKCS1v15(key.rsa, q.Claim.Hash, digest, q.first) == nil
	case q.scheme == tpm2.TPMAlgRSAPSS && key.rsa != nil:
		// TPMs differ in their salt length, which nil options detect.
		return rsa.VerifyPSS(key.rsa, q.Claim.Hash, digest, q.first, nil) == nil
	case q.scheme == tpm2.TPMAlgRSA && key.rsa != nil:
		return rsa.VerifyPKCS1v15(key.rsa, q.Claim.Hash, digest, q.first) == nil || rsa.VerifyPSS(key.rsa, q.Claim.Hash, digest, q.first, nil) == nil
	case q.scheme == tpm2.TPMAlgECDSA && key.ecdsa != nil:
		return ecdsa.Verify(key.ecdsa, digest, new(big.Int).SetBytes(q.first), new(big.Int).SetBytes(q.second))
	default:
		return false
	}
}

// Banks returns the banks that the quote selects.
func (q *Quote) Banks() (banks pcr.Banks) {
	for _, selection := range q.Claim.Selections {
		banks = banks.With(selection.Bank)
	}
	return banks
}

// Selects reports whether the quote covers a register in one of the banks.
func (q *Quote) Selects(index uint32, banks pcr.Banks) bool {
	for _, selection := range q.Claim.Selections {
		if selection.PCRs&(1<<index) != 0 && banks.Has(selection.Bank) {
			return true
		}
	}
	return false
}

// RestsOnSHA1 reports whether SHA-1 alone ties the quote to PCR 10 of those banks.
func (q *Quote) RestsOnSHA1(replayed pcr.Banks) bool {
	return q.Claim.Hash == crypto.SHA1 || !q.Selects(pcr.IMA, replayed&^pcr.Banks(0).With(crypto.SHA1))
}
