//go:build linux

package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
)

// An entry is a record that a test makes up.
type entry struct {
	pcr       uint32
	template  string
	data      []byte
	violation bool
}

func field(data string) []byte {
	return append(binary.LittleEndian.AppendUint32(nil, uint32(len(data))), data...)
}

func measurement(name, content string) entry {
	digest := sha256.Sum256([]byte(content))
	return entry{pcr: 10, template: "ima-ng", data: slices.Concat(field("sha256:\x00"+string(digest[:])), field(name+"\x00"))}
}

func event(name, payload string) entry {
	e := measurement(name, payload)
	e.template, e.data = "ima-buf", append(e.data, field(payload)...)
	return e
}

func (e entry) bytes() []byte {
	var digest [sha1.Size]byte
	if !e.violation {
		digest = sha1.Sum(e.data)
	}
	return slices.Concat(binary.LittleEndian.AppendUint32(nil, e.pcr), digest[:], field(e.template), field(string(e.data)))
}

func inPCR(pcr uint32, entries []entry) []entry {
	for i := range entries {
		entries[i].pcr = pcr
	}
	return entries
}

// A volume writes a device's events as the kernel does.
type volume struct {
	name  string
	minor int
}

const (
	dmVersion  = "dm_version=4.48.0;"
	dmCapacity = "current_device_capacity=2048;"
)

func crypt(cipher string) string {
	return "target_name=crypt,target_version=1.28.0,allow_discards=n,cipher_string=" + cipher + ",key_size=64,key_parts=1,key_extra_size=0,key_mac_size=0;"
}

func linear(start int) string {
	return fmt.Sprintf("target_name=linear,target_version=1.4.0,device_name=7:0,start=%d;", start)
}

var (
	strongCrypt = crypt("aes-xts-plain64")
	escapeName  = strings.NewReplacer(`\`, `\\`, `,`, `\,`, `;`, `\;`, `=`, `\=`).Replace
)

func (v volume) metadata(targets int) string {
	return fmt.Sprintf("name=%s,uuid=,major=253,minor=%d,minor_count=1,num_targets=%d;", escapeName(v.name), v.minor, targets)
}

func (v volume) table(target string) string {
	return dmVersion + v.metadata(1) + "target_index=0,target_begin=0,target_len=2048," + target
}

func tableHash(payloads string) string {
	return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(payloads)))
}

func (v volume) hash(target string) string { return tableHash(v.table(target)) }

func (v volume) resume(targets int, hash string) entry {
	return event("dm_device_resume", dmVersion+v.metadata(targets)+"active_table_hash="+hash+";"+dmCapacity)
}

// activate loads and resumes a table of one target.
func (v volume) activate(target string) []entry {
	return []entry{event("dm_table_load", v.table(target)), v.resume(1, v.hash(target))}
}

// activateWide loads and resumes a table that takes many records.
func (v volume) activateWide(targets int, target string) (log []entry) {
	perRecord := 3900 / (len(target) + 60)
	var table strings.Builder
	for first := 0; first < targets; first += perRecord {
		start := table.Len()
		table.WriteString(dmVersion + v.metadata(targets))
		for i := first; i < min(first+perRecord, targets); i++ {
			fmt.Fprintf(&table, "target_index=%d,target_begin=%d,target_len=8,%s", i, 8*i, target)
		}
		log = append(log, event("dm_table_load", table.String()[start:]))
	}
	return append(log, v.resume(targets, tableHash(table.String())))
}

func (v volume) remove(target string) entry {
	return event("dm_device_remove", dmVersion+"device_active_metadata="+v.metadata(1)+"active_table_hash="+v.hash(target)+",remove_all=n;"+dmCapacity)
}

// A machine is a kernel and a TPM, for what no capture holds.
type machine struct {
	id, bootID string
	key        *ecdsa.PrivateKey
	pcrs       [24][sha256.Size]byte
	clock      uint64
	resets     uint32
	// sent counts the records that have left, and waiting holds the rest.
	sent    int
	waiting []entry
}

func newMachine(id string) *machine {
	m := &machine{id: id, key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	m.reboot()
	return m
}

func (s *site) enrolledMachine(t testing.TB, id string) *machine {
	t.Helper()
	m := newMachine(id)
	s.enrol(t, id, m.pem())
	return m
}

func (m *machine) pem() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(&m.key.PublicKey))})
}

func (m *machine) reboot() {
	m.resets++
	m.bootID, m.sent, m.waiting = fmt.Sprint("boot-", m.resets), 0, nil
	clear(m.pcrs[:])
	m.measure(measurement("boot_aggregate", "firmware"))
}

func (m *machine) measure(entries ...entry) *machine {
	for _, e := range entries {
		digest := sha256.Sum256(e.data)
		if e.violation {
			copy(digest[:], strings.Repeat("\xff", len(digest)))
		}
		m.pcrs[e.pcr] = sha256.Sum256(slices.Concat(m.pcrs[e.pcr][:], digest[:]))
	}
	return m.claim(entries...)
}

// claim logs entries that the TPM never saw.
func (m *machine) claim(entries ...entry) *machine {
	m.waiting = append(m.waiting, entries...)
	return m
}

// unquoted takes the waiting records.
func (m *machine) unquoted() message {
	records := make([][]byte, len(m.waiting))
	for i, e := range m.waiting {
		records[i] = e.bytes()
	}
	next := batch(m.id, m.bootID, m.sent+1, records...)
	m.sent, m.waiting = m.sent+len(records), nil
	return next
}

func (m *machine) quoted() message { return m.unquoted().with(m.quote(10)) }

// quote signs SHA-256 PCRs, given in rising order.
func (m *machine) quote(pcrs ...uint) headers {
	m.clock += 1000
	composite, nonce := sha256.New(), []byte(rand.Text())
	for _, index := range pcrs {
		composite.Write(m.pcrs[index][:])
	}
	selection := tpm2.TPMSPCRSelection{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(pcrs...)}
	attest := tpm2.Marshal(tpm2.TPMSAttest{
		Magic: tpm2.TPMGeneratedValue, Type: tpm2.TPMSTAttestQuote, ExtraData: tpm2.TPM2BData{Buffer: nonce},
		ClockInfo: tpm2.TPMSClockInfo{Clock: m.clock, ResetCount: m.resets, Safe: true},
		Attested: tpm2.NewTPMUAttest(tpm2.TPMSTAttestQuote, &tpm2.TPMSQuoteInfo{
			PCRSelect: tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{selection}},
			PCRDigest: tpm2.TPM2BDigest{Buffer: composite.Sum(nil)},
		}),
	})
	digest := sha256.Sum256(attest)
	r, s, err := ecdsa.Sign(rand.Reader, m.key, digest[:])
	signature := tpm2.NewTPMUSignature(tpm2.TPMAlgECDSA, &tpm2.TPMSSignatureECC{
		Hash: tpm2.TPMAlgSHA256, SignatureR: tpm2.TPM2BECCParameter{Buffer: must(r, err).Bytes()}, SignatureS: tpm2.TPM2BECCParameter{Buffer: s.Bytes()},
	})
	return quoteHeaders(attest, tpm2.Marshal(tpm2.TPMTSignature{SigAlg: tpm2.TPMAlgECDSA, Signature: signature}), hex.EncodeToString(nonce))
}
