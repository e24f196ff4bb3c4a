package boots

import (
	"crypto"
	"encoding/binary"
	"math/bits"
	"slices"
	"unique"

	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// shared is bytes of which a process holds one copy, however many hosts have them.
type shared struct{ handle unique.Handle[string] }

func share(data []byte) shared {
	if len(data) == 0 {
		return shared{}
	}
	return shared{unique.Make(string(data))}
}

func (s shared) given() bool { return s != shared{} }

func (s shared) text() string {
	if !s.given() {
		return ""
	}
	return s.handle.Value()
}

// A run is a time in which a TPM's boot registers can only be extended. A host can keep its boot
// id and its IMA log over a reboot into another kernel, but not its run.
type run struct {
	signer           uint64
	resets, restarts uint32
}

func runOf(proof *attest.Proof) run {
	q := proof.Quote
	return run{binary.BigEndian.Uint64(q.Key.Fingerprint[:]), q.Clock.Resets, q.Clock.Restarts}
}

// registers are the boot PCRs as the quotes of one run have shown them.
type registers struct {
	run run
	// encoded has a bank's slot, an index and a value for each.
	encoded shared
}

func appendQuoted(dst []byte, proof *attest.Proof) []byte {
	for _, selection := range proof.Quote.Claim.Selections {
		for rest := selection.PCRs & uint64(boot.AllPCRs); rest != 0 && pcr.Slot(selection.Bank) >= 0; rest &= rest - 1 {
			index := uint32(bits.TrailingZeros64(rest))
			dst = appendValue(dst, pcr.Value{Bank: selection.Bank, Index: index, Value: proof.Value(selection.Bank, index)})
		}
	}
	return dst
}

func appendValue(dst []byte, v pcr.Value) []byte {
	return append(append(dst, byte(pcr.Slot(v.Bank)), byte(v.Index)), v.Value...)
}

func decodeValues(data []byte) (values pcr.Values) {
	for len(data) > 2 && int(data[0]) < len(pcr.Hashes) {
		bank := pcr.Hashes[data[0]]
		end := min(2+bank.Size(), len(data))
		values, data = append(values, pcr.Value{Bank: bank, Index: uint32(data[1]), Value: data[2:end]}), data[end:]
	}
	return values
}

func (r *registers) values() pcr.Values { return decodeValues([]byte(r.encoded.text())) }

// update takes a quote's values, and reports whether they are news. Within a run, a register that
// the quote leaves out keeps its value, and so does one that userspace may extend once it is bound.
func (r *registers) update(now run, quoted []byte, bound boot.PCRs) bool {
	old := *r
	if now == r.run {
		if string(quoted) == r.encoded.text() {
			return false
		}
		merged := r.values()
		for _, v := range decodeValues(quoted) {
			at := slices.IndexFunc(merged, func(other pcr.Value) bool { return other.Bank == v.Bank && other.Index == v.Index })
			if at < 0 {
				merged = append(merged, v)
			} else if !(bound & boot.LatePCRs).Has(1 << v.Index) {
				merged[at] = v
			}
		}
		quoted = nil
		for _, v := range merged {
			quoted = appendValue(quoted, v)
		}
	}
	*r = registers{now, share(quoted)}
	return *r != old
}

func (r *registers) hasBank(bank crypto.Hash) bool {
	return slices.ContainsFunc(r.values(), func(v pcr.Value) bool { return v.Bank == bank })
}

func (r *registers) selected() (all boot.PCRs) {
	for _, v := range r.values() {
		all |= 1 << v.Index
	}
	return all
}
