package quote

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"math/big"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// FuzzQuote holds that whatever is accepted is what go-tpm reads. Its seeds are every real quote.
func FuzzQuote(f *testing.F) {
	for _, c := range fixture.All(f) {
		for _, files := range c.Quotes(f) {
			var q Quote
			message, signature := c.Read(f, files.Message), c.Read(f, files.Signature)
			if err := q.Unmarshal(message, signature); err != nil || !q.SignedBy(must(ParseKey(c.Read(f, "ak.pem")))) {
				f.Errorf("%s/%s is refused: %v", c.Name, files.Message, err)
			}
			f.Add(message, signature)
		}
	}
	f.Fuzz(func(t *testing.T, message, signature []byte) {
		var q Quote
		if q.Unmarshal(message, signature) != nil || new(Quote).readSignature(signature) != nil {
			return
		}
		attest := must(tpm2.Unmarshal[tpm2.TPMSAttest](message))
		info := must(attest.Attested.Quote())
		var selections []pcr.Selection
		for _, s := range info.PCRSelect.PCRSelections {
			if set := binary.LittleEndian.Uint64(append(s.PCRSelect, make([]byte, 8)...)); set != 0 {
				selections = append(selections, pcr.Selection{Bank: must(s.Hash.Hash()), PCRs: set})
			}
		}
		clock := Clock{attest.ClockInfo.ResetCount, attest.ClockInfo.RestartCount, attest.ClockInfo.Clock}
		if q.Clock != clock || !bytes.Equal(q.Nonce, attest.ExtraData.Buffer) || !bytes.Equal(q.Claim.Digest, info.PCRDigest.Buffer) ||
			!slices.Equal(q.Claim.Selections, selections) || q.scheme != must(tpm2.Unmarshal[tpm2.TPMTSignature](signature)).SigAlg {
			t.Errorf("read %+v, go-tpm reads %+v and %+v", q, attest, info)
		}
	})
}

func TestOnlyQuotesAreAccepted(t *testing.T) {
	c := fixture.Named("uefi-6.12")
	message, signature := c.Read(t, "quote.msg"), c.Read(t, "quote.sig")
	for want, edited := range map[string][]byte{
		"magic":             slices.Concat([]byte{0}, message[1:]),
		"not a quote":       slices.Concat(message[:5], []byte{0x17}, message[6:]),
		"whole TPMS_ATTEST": slices.Concat(message, []byte{0}),
	} {
		if err := new(Quote).Unmarshal(edited, signature); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}

func TestPlainSignatures(t *testing.T) {
	stranger := must(ParseKey(fixture.Named("reboot-first-6.12").Read(t, "ak.pem")))
	for _, name := range []string{"uefi-6.12", "hash-sha512-6.12", "template-ima-6.1", "lifecycle-6.12", "four-banks-6.12"} {
		c := fixture.Named(name)
		message, key := c.Read(t, "quote.msg"), must(ParseKey(c.Read(t, "ak.pem")))
		plain := c.Read(t, "quote.sig")[6:]
		if ecc, err := must(tpm2.Unmarshal[tpm2.TPMTSignature](c.Read(t, "quote.sig"))).Signature.ECDSA(); err == nil {
			plain = must(asn1.Marshal([]*big.Int{new(big.Int).SetBytes(ecc.SignatureR.Buffer), new(big.Int).SetBytes(ecc.SignatureS.Buffer)}))
		}
		var q Quote
		if err := q.Unmarshal(message, plain); err != nil || !q.SignedBy(key) || q.SignedBy(stranger) {
			t.Errorf("%s: only the signer's key must pass: %v", name, err)
		}
		if message[len(message)-1] ^= 1; q.Unmarshal(message, plain) == nil && q.SignedBy(key) {
			t.Errorf("%s: an edited quote passes", name)
		}
	}
}

func TestP521(t *testing.T) {
	c := fixture.Named("hash-sha512-6.12")
	message := c.Read(t, "quote.msg")
	private := must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader))
	digest := crypto.SHA512.New()
	digest.Write(message)
	r, s, err := ecdsa.Sign(rand.Reader, private, digest.Sum(nil))
	if err != nil {
		t.Fatal(err)
	}
	signature := tpm2.Marshal(tpm2.TPMTSignature{SigAlg: tpm2.TPMAlgECDSA, Signature: tpm2.NewTPMUSignature(tpm2.TPMAlgECDSA, &tpm2.TPMSSignatureECC{
		Hash: tpm2.TPMAlgSHA512, SignatureR: tpm2.TPM2BECCParameter{Buffer: r.Bytes()}, SignatureS: tpm2.TPM2BECCParameter{Buffer: s.Bytes()},
	})})
	var q Quote
	if err := q.Unmarshal(message, signature); err != nil {
		t.Fatal(err)
	}
	if !q.SignedBy(must(newKey(&private.PublicKey))) || q.SignedBy(must(ParseKey(c.Read(t, "ak.pem")))) {
		t.Error("only the signer's key must pass")
	}
}

func TestKeyForms(t *testing.T) {
	for _, name := range []string{"uefi-6.12", "lifecycle-6.12", "four-banks-6.12"} {
		c := fixture.Named(name)
		text, area := c.Read(t, "ak.pem"), c.Read(t, "ak.tpm2b")
		block, _ := pem.Decode(text)
		wide := []byte{0xff, 0xfe}
		for _, unit := range utf16.Encode([]rune(string(text))) {
			wide = binary.LittleEndian.AppendUint16(wide, unit)
		}
		want := must(ParseKey(text)).Fingerprint
		for form, data := range map[string][]byte{
			"TPM2B_PUBLIC": area, "TPMT_PUBLIC": area[2:], "DER": block.Bytes, "UTF-16": wide,
			"Notepad":  slices.Concat([]byte("\ufeff"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))),
			"indented": slices.Concat([]byte("$ imaflow-agent key\n  "), bytes.ReplaceAll(text, []byte("\n"), []byte(" \n  "))),
		} {
			if key, err := ParseKey(data); err != nil || key.Fingerprint != want {
				t.Errorf("%s as %s: %v", name, form, err)
			}
		}
	}
}

func TestUnfitKeys(t *testing.T) {
	c := fixture.Named("uefi-6.12")
	text := c.Read(t, "ak.pem")
	unrestricted := c.Read(t, "ak.tpm2b")
	unrestricted[7] &^= 1
	edwards, _, _ := ed25519.GenerateKey(rand.Reader)
	for _, test := range []struct {
		data []byte
		want string
	}{
		{c.Read(t, "ek.tpm2b"), "restricted signing key"},
		{unrestricted, "restricted signing key"},
		{must(x509.MarshalPKIXPublicKey(&must(rsa.GenerateKey(rand.Reader, 1024)).PublicKey)), "1024 bits"},
		{must(x509.MarshalPKIXPublicKey(edwards)), "RSA and ECDSA"},
		{pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte{1}}), "not a PUBLIC KEY"},
		{slices.Concat(text, text), "several"},
		{text[:100], "END line"},
		{c.Read(t, "ak.tpm2b")[:100], "cut short"},
	} {
		if _, err := ParseKey(test.data); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %v, want an error about %q", err, test.want)
		}
	}
}

func FuzzKey(f *testing.F) {
	for _, name := range []string{"uefi-6.12", "lifecycle-6.12"} {
		f.Add(fixture.Named(name).Read(f, "ak.tpm2b"))
		f.Add(fixture.Named(name).Read(f, "ak.pem"))
	}
	var q Quote
	c := fixture.Named("four-banks-6.12")
	if err := q.Unmarshal(c.Read(f, "quote.msg"), c.Read(f, "quote.sig")); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if key, err := ParseKey(data); err == nil && q.SignedBy(key) {
			t.Error("a stranger's key verifies the quote")
		}
	})
}
