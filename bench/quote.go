package bench

import (
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/binary"
	"math/big"
)

// Constants of the TPM 2.0 library specification, part 2.
const (
	tpmGenerated   = 0xff544347
	tpmAttestQuote = 0x8018
	tpmAlgSHA256   = 0x000b
	tpmAlgRSASSA   = 0x0014
	tpmAlgECDSA    = 0x0018
)

// quote adds a quote of the present PCR to m.
func (h *Host) quote(m *Message) {
	if h.waiting(NeverQuotes) {
		return
	}
	key := h.signer()
	if h.take(WrongKey) {
		// Four times the fleet further on is a key of the same type that no host has.
		key = h.fleet.newKey(h.index + 4*len(h.fleet.Hosts))
	}
	h.clock += 1000 + h.random.below(1000)
	m.Quote = h.attest(h.challenge(m))
	m.PCRValues = h.firmware.values()
	m.Signature = sign(key, m.Quote)
}

// attest returns a TPMS_ATTEST.
func (h *Host) attest(nonce []byte) []byte {
	const safe, firmwareVersion = 1, 0x2019102300163636
	be := binary.BigEndian
	selected, composite := h.firmware.quoted(h.pcrSHA256)
	signerName, pcrDigest := sha256.Sum256([]byte(h.ID)), sha256.Sum256(composite)

	b := be.AppendUint16(be.AppendUint32(make([]byte, 0, 136), tpmGenerated), tpmAttestQuote)
	b = appendSized(b, append(be.AppendUint16(nil, tpmAlgSHA256), signerName[:]...))
	b = appendSized(b, nonce)
	b = be.AppendUint64(b, h.clock)
	b = be.AppendUint32(b, h.resets)
	b = be.AppendUint32(b, 0) // restartCount
	b = be.AppendUint64(append(b, safe), firmwareVersion)
	b = be.AppendUint16(be.AppendUint32(b, 1), tpmAlgSHA256) // one bank
	b = append(b, 3, byte(selected), byte(selected>>8), 0)   // three bytes that select PCRs
	return appendSized(b, pcrDigest[:])
}

// sign returns a TPMT_SIGNATURE. Given no source of randomness, both schemes are deterministic.
func sign(key crypto.Signer, message []byte) []byte {
	be, digest := binary.BigEndian, sha256.Sum256(message)
	signature := must(key.Sign(nil, digest[:], crypto.SHA256))
	if _, ok := key.(*rsa.PrivateKey); ok {
		return appendSized(be.AppendUint16(be.AppendUint16(nil, tpmAlgRSASSA), tpmAlgSHA256), signature)
	}
	var pair struct{ R, S *big.Int }
	must(asn1.Unmarshal(signature, &pair))
	b := be.AppendUint16(be.AppendUint16(nil, tpmAlgECDSA), tpmAlgSHA256)
	b = appendSized(b, pair.R.FillBytes(make([]byte, 32)))
	return appendSized(b, pair.S.FillBytes(make([]byte, 32)))
}

func appendSized(dst, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(value))), value...)
}
