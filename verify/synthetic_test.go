package verify_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/verify"
)

// An entry is a record of a little-endian binary log with SHA-1 template digests, for editing.
type entry struct {
	pcr      uint32
	digest   []byte
	template string
	data     []byte
}

func field(data []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(nil, uint32(len(data))), data...)
}

func parseEntry(record []byte) entry {
	nameEnd := 28 + binary.LittleEndian.Uint32(record[24:])
	return entry{
		pcr: binary.LittleEndian.Uint32(record), digest: bytes.Clone(record[4:24]),
		template: string(record[28:nameEnd]), data: bytes.Clone(record[nameEnd+4:]),
	}
}

func (e entry) bytes() []byte {
	return slices.Concat(binary.LittleEndian.AppendUint32(nil, e.pcr), e.digest, field([]byte(e.template)), field(e.data))
}

func (e entry) sealed() entry {
	sum := sha1.Sum(e.data)
	e.digest = sum[:]
	return e
}

func (e entry) in(pcr uint32) entry {
	e.pcr = pcr
	return e
}

func digestField(sum [32]byte) []byte { return field(append([]byte("sha256:\x00"), sum[:]...)) }

func bufferEntry(name, payload string) entry {
	data := slices.Concat(digestField(sha256.Sum256([]byte(payload))), field([]byte(name+"\x00")), field([]byte(payload)))
	return entry{pcr: 10, template: "ima-buf", data: data}.sealed()
}

func fileEntry(name string) entry {
	data := slices.Concat(digestField(sha256.Sum256([]byte(name))), field([]byte(name+"\x00")))
	return entry{pcr: 10, template: "ima-ng", data: data}.sealed()
}

// A volume writes the events of one single-target device.
type volume struct {
	name  string
	minor int
}

const (
	dmVersion   = "dm_version=4.48.0;"
	dmCapacity  = "current_device_capacity=2048;"
	cryptTarget = "target_name=crypt,target_version=1.28.0,allow_discards=n,cipher_string=aes-xts-plain64,key_size=64,key_parts=1,key_extra_size=0,key_mac_size=0;"
)

func linearTarget(start int) string {
	return fmt.Sprintf("target_name=linear,target_version=1.4.0,device_name=7:0,start=%d;", start)
}

func (v volume) metadata() string {
	return fmt.Sprintf("name=%s,uuid=,major=253,minor=%d,minor_count=1,num_targets=1;", v.name, v.minor)
}

func (v volume) table(target string) string {
	return dmVersion + v.metadata() + "target_index=0,target_begin=0,target_len=2048," + target
}

func hashText(payload string) string { return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(payload))) }

func (v volume) hash(target string) string { return hashText(v.table(target)) }

func (v volume) load(target string) entry { return bufferEntry("dm_table_load", v.table(target)) }

func (v volume) resume(target string) entry {
	return bufferEntry("dm_device_resume", dmVersion+v.metadata()+"active_table_hash="+v.hash(target)+";"+dmCapacity)
}

func (v volume) remove(target string) entry {
	return bufferEntry("dm_device_remove", dmVersion+"device_active_metadata="+v.metadata()+"active_table_hash="+v.hash(target)+",remove_all=n;"+dmCapacity)
}

func (v volume) rename(to string) entry {
	return bufferEntry("dm_device_rename", dmVersion+v.metadata()+"new_name="+to+",new_uuid=;"+dmCapacity)
}

func recordsOf(entries ...entry) (records [][]byte) {
	for _, e := range entries {
		records = append(records, e.bytes())
	}
	return records
}

// A machine is a kernel and TPM for what no capture holds. Its PCRs come from the standard
// library and its quotes from go-tpm.
type machine struct {
	private *ecdsa.PrivateKey
	records [][]byte
	pcrs    [24][32]byte
	resets  uint32
	clock   uint64
	// qualifiedName places the key in a hierarchy, which only enrolment looks at.
	qualifiedName []byte
}

func newMachine() *machine {
	m := &machine{private: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	m.reboot()
	return m
}

func (m *machine) reboot() {
	m.records, m.pcrs = nil, [24][32]byte{}
	m.resets++
	m.measure(fileEntry("boot_aggregate"))
}

func (m *machine) key() *verify.Key {
	return must(verify.ParseKey(must(x509.MarshalPKIXPublicKey(&m.private.PublicKey))))
}

// publicArea returns the key as the TPM2B_PUBLIC of an attestation key.
func (m *machine) publicArea() []byte {
	point := must(m.private.PublicKey.Bytes())
	return tpm2.Marshal(tpm2.New2B(tpm2.TPMTPublic{
		Type: tpm2.TPMAlgECC, NameAlg: tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, Restricted: true, SignEncrypt: true},
		Parameters:       tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{CurveID: tpm2.TPMECCNistP256}),
		Unique: tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
			X: tpm2.TPM2BECCParameter{Buffer: point[1:33]}, Y: tpm2.TPM2BECCParameter{Buffer: point[33:]},
		}),
	}))
}

func (m *machine) measure(entries ...entry) [][]byte {
	for _, e := range entries {
		digest := sha256.Sum256(e.data)
		m.pcrs[e.pcr] = sha256.Sum256(slices.Concat(m.pcrs[e.pcr][:], digest[:]))
	}
	m.records = append(m.records, recordsOf(entries...)...)
	return recordsOf(entries...)
}

// quote signs the given PCRs, in rising order.
func (m *machine) quote(pcrs ...uint) verify.Evidence { return m.quoteOver([]byte("nonce"), pcrs...) }

func (m *machine) quoteOver(nonce []byte, pcrs ...uint) verify.Evidence {
	m.clock += 1000
	composite := sha256.New()
	for _, index := range pcrs {
		composite.Write(m.pcrs[index][:])
	}
	message := tpm2.Marshal(tpm2.TPMSAttest{
		QualifiedSigner: tpm2.TPM2BName{Buffer: m.qualifiedName},
		Magic:           tpm2.TPMGeneratedValue, Type: tpm2.TPMSTAttestQuote, ExtraData: tpm2.TPM2BData{Buffer: nonce},
		ClockInfo: tpm2.TPMSClockInfo{Clock: m.clock, ResetCount: m.resets, Safe: true},
		Attested: tpm2.NewTPMUAttest(tpm2.TPMSTAttestQuote, &tpm2.TPMSQuoteInfo{
			PCRSelect: tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(pcrs...)}}},
			PCRDigest: tpm2.TPM2BDigest{Buffer: composite.Sum(nil)},
		}),
	})
	digest := sha256.Sum256(message)
	r, s, err := ecdsa.Sign(rand.Reader, m.private, digest[:])
	if err != nil {
		panic(err)
	}
	signature := tpm2.Marshal(tpm2.TPMTSignature{SigAlg: tpm2.TPMAlgECDSA, Signature: tpm2.NewTPMUSignature(tpm2.TPMAlgECDSA, &tpm2.TPMSSignatureECC{
		Hash: tpm2.TPMAlgSHA256, SignatureR: tpm2.TPM2BECCParameter{Buffer: r.Bytes()}, SignatureS: tpm2.TPM2BECCParameter{Buffer: s.Bytes()},
	})})
	return verify.Evidence{Quote: message, Signature: signature, Nonce: nonce}
}
