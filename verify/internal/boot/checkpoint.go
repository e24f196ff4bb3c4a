package boot

import (
	"encoding/binary"
	"math"

	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

func (b *Boot) digestLists() []*[]Digest {
	return []*[]Digest{&b.Firmware, &b.Drivers, &b.Applications, &b.PK, &b.KEK, &b.DB, &b.VendorKeys, &b.MOK, &b.Files, &b.Extensions, &b.parameters}
}

func (b *Boot) counts() []*int {
	return []*int{&b.Unexplained, &b.Blobs, &b.GRUB.KernelAt, &b.GRUB.Initrds, &b.GRUB.EnvironmentReads}
}

// Write appends the claim to a checkpoint.
func (c Claim) Write(w *wire.Writer) {
	w.Count(len(c))
	for _, b := range c {
		b.write(w)
	}
}

// ReadClaim reads what Claim.Write wrote.
func ReadClaim(r *wire.Reader) (c Claim) {
	for range r.Count(2 * len(preferredBanks)) {
		c = append(c, readBoot(r))
	}
	return c
}

// Write appends a binding that has a bank to a checkpoint.
func (b Binding) Write(w *wire.Writer) {
	b.write(w)
	w.Uint(uint64(b.Bound))
	w.Flags(b.Quoted, b.unsettled)
}

// ReadBinding reads what Binding.Write wrote.
func ReadBinding(r *wire.Reader) Binding {
	b := Binding{Boot: readBoot(r), Bound: readPCRs(r)}
	r.Flags(&b.Quoted, &b.unsettled)
	return b
}

func (b *Boot) write(w *wire.Writer) {
	w.Count(pcr.Slot(b.Bank))
	w.Uint(uint64(b.Extended))
	// PCR 0 need not start at zero.
	for _, index := range (b.Extended | 1<<firmwarePCR).List() {
		w.Fixed([]byte(b.Values[index]))
	}
	w.Flags(b.SecureBoot, b.NeedsCmdline, b.GRUB.LoadedKernel, b.GRUB.ReadsLate)
	for _, n := range b.counts() {
		w.Count(*n)
	}
	for _, list := range b.digestLists() {
		w.Count(len(*list))
		for _, digest := range *list {
			w.String(string(digest))
		}
	}
	w.Count(len(b.revoked))
	for _, short := range b.revoked {
		w.Fixed(binary.BigEndian.AppendUint64(nil, short))
	}
	w.Count(len(b.Sections))
	for _, s := range b.Sections {
		w.String(s.Name)
		w.String(string(s.Digest))
	}
	w.Count(len(b.Cmdlines))
	for _, text := range b.Cmdlines {
		w.String(text)
		w.Flags(text == b.Cmdline)
	}
	w.String(string(b.CmdlineDigest))
	w.Count(len(b.cmdlineProofs))
	for _, proof := range b.cmdlineProofs {
		w.Uint(uint64(proof))
	}
}

func readBoot(r *wire.Reader) *Boot {
	b := &Boot{Bank: pcr.Hashes[r.Count(len(pcr.Hashes)-1)], Extended: readPCRs(r)}
	for _, index := range AllPCRs.List() {
		if b.Values[index] = Digest(make([]byte, b.Bank.Size())); index == firmwarePCR || b.Extended.Has(1<<index) {
			b.Values[index] = Digest(r.Fixed(b.Bank.Size()))
		}
	}
	r.Flags(&b.SecureBoot, &b.NeedsCmdline, &b.GRUB.LoadedKernel, &b.GRUB.ReadsLate)
	for _, n := range b.counts() {
		*n = r.Count(math.MaxInt32)
	}
	for _, list := range b.digestLists() {
		for range r.Count(maxDigests) {
			*list = append(*list, Digest(r.Text()))
		}
	}
	for range r.Count(maxRevoked) {
		if short := r.Fixed(8); r.Good() {
			b.revoked = append(b.revoked, binary.BigEndian.Uint64(short))
		}
	}
	for range r.Count(maxDigests) {
		b.Sections = append(b.Sections, Section{r.Text(), Digest(r.Text())})
	}
	for range r.Count(maxCmdlines) {
		text, booted := r.Text(), false
		if r.Flags(&booted); booted {
			b.Cmdline = text
		}
		b.Cmdlines = append(b.Cmdlines, text)
	}
	b.CmdlineDigest = Digest(r.Text())
	for range r.Count(pcrCount) {
		b.cmdlineProofs = append(b.cmdlineProofs, readPCRs(r))
	}
	return b
}

func readPCRs(r *wire.Reader) PCRs { return PCRs(r.Count(int(AllPCRs))) & AllPCRs }
