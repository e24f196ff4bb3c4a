package verify

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// Digest differs between two verdicts of a host that differ in more than ValidUntil. It is never zero.
func (v *Verdict) Digest() uint64 {
	var d digest
	d.Reset()
	// The basis stands for the labels.
	d.numbers(v.Basis, uint64(v.Unpinned.UnixMilli()), bit(v.Retired), bit(v.Stranger), uint64(len(v.Checked)))
	d.texts(v.BootID, string(v.Verdict), v.Reason, v.KeySource)
	d.texts(v.Checked...)
	for i := range v.Findings {
		d.finding(&v.Findings[i])
	}
	// A host chooses some of the text, but a collision must not hide a change of the answer.
	const answerBits = 3
	return d.Sum64()<<answerBits | bit(v.Verdict == Trusted)<<2 | bit(v.Verdict == Untrusted)<<1 | 1
}

type digest struct{ xxhash.Digest }

func (d *digest) finding(f *Finding) {
	d.numbers(uint64(f.Opened.UnixMilli()), bit(f.Current), bit(f.Attested))
	d.texts(f.ID, f.Kind, string(f.Severity), string(f.State), f.Message, f.Evidence, f.Details["found"], f.Details["wanted"])
	if w := f.Waiver; w != nil {
		d.numbers(uint64(w.Given.UnixMilli()), uint64(w.Until.UnixMilli()))
	}
}

func (d *digest) numbers(numbers ...uint64) {
	var word [8]byte
	for _, n := range numbers {
		binary.LittleEndian.PutUint64(word[:], n)
		_, _ = d.Write(word[:]) // It never fails.
	}
}

func (d *digest) texts(texts ...string) {
	for _, text := range texts {
		d.numbers(uint64(len(text)))
		_, _ = d.WriteString(text) // It never fails.
	}
}

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}
