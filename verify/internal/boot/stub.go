package boot

import (
	"bytes"
	"slices"
	"strings"
)

// loadOptions returns the digests that a command line can have once it is handed to an EFI image.
func (b *Boot) loadOptions(text string) []Digest {
	return b.sums(toUTF16(text+"\x00"), toUTF16(text))
}

// readStubCmdline finds the command line of a kernel that GRUB did not load. The log may hold
// only digests of it, so claimed is the host's word for the text.
func (r *reading) readStubCmdline(claimed string) {
	if at := r.cmdlineDigestPlace(); at >= 0 {
		r.CmdlineDigest = r.Files[at]
		r.Files = slices.Delete(r.Files, at, at+1)
	}
	// A text has two digests, so three show that there is something else.
	const enough = 3
	for _, d := range append(r.digests(commandPCR), r.digests(parameterPCR)...) {
		if len(r.parameters) < enough && !slices.Contains(r.parameters, d) {
			r.parameters = append(r.parameters, d)
		}
	}
	r.NeedsCmdline = r.CmdlineDigest != "" || len(r.cmdlineSections()) > 0
	for _, text := range append(r.loggedCmdlines(), claimed) {
		r.offerCmdline(text)
	}
}

// OfferCmdline gives the content of /proc/cmdline to the boots that have only its digest.
func (c Claim) OfferCmdline(text string) {
	for _, b := range c {
		b.offerCmdline(strings.TrimSuffix(text, "\n"))
	}
}

func (b *Boot) offerCmdline(text string) {
	if b.GRUB.LoadedKernel || b.Cmdline != "" || text == "" {
		return
	}
	if proofs := b.proofs(text); proofs != nil {
		b.Cmdline, b.Cmdlines, b.cmdlineProofs, b.NeedsCmdline, b.parameters = text, []string{text}, proofs, false, nil
		digests := b.loadOptions(text)
		b.Extensions = slices.DeleteFunc(b.Extensions, func(d Digest) bool { return slices.Contains(digests, d) })
	}
}

// cmdlineDigestPlace returns where in Files the kernel measured its command line, or -1. It does
// so before its initrd, so a later event cannot take that place.
func (r *reading) cmdlineDigestPlace() int {
	const cmdlineAndInitrd = 2
	files := r.registers[filePCR]
	at := slices.IndexFunc(files, func(m measurement) bool { return bytes.Contains(m.Data, []byte("LOADED_IMAGE::LoadOptions")) })
	// GRUB reads files of its own before it starts a unified image.
	afterGRUB := r.Extended.Has(1<<commandPCR) && len(r.Sections) > 0 && len(files)-at <= cmdlineAndInitrd
	if len(files) != len(r.Files) || at != 0 && !afterGRUB {
		return -1
	}
	return at
}

// loggedCmdlines returns the text that systemd-boot logs first, in PCR 12 or formerly in 8.
func (r *reading) loggedCmdlines() (texts []string) {
	for _, index := range [...]int{commandPCR, parameterPCR} {
		if events := r.registers[index]; len(events) > 0 && len(events[0].Data) <= 2*MaxCmdline {
			texts = append(texts, strings.TrimRight(fromUTF16(events[0].Data), "\x00"))
		}
	}
	return texts
}

func (b *Boot) cmdlineSections() (digests []Digest) {
	for _, s := range b.Sections {
		if s.Name == ".cmdline" {
			digests = append(digests, s.Digest)
		}
	}
	return digests
}

// proofs returns the sets of registers that each show text to be the whole command line.
func (b *Boot) proofs(text string) (proofs []PCRs) {
	asOptions := b.loadOptions(text)
	switch {
	case slices.Contains(asOptions, b.CmdlineDigest):
		proofs = append(proofs, FilePCRs)
	case b.CmdlineDigest != "" || len(b.Files) > 1:
		// The kernel measured something else, and it knows best.
		return nil
	}
	allAmong := func(digests, among []Digest) bool {
		return len(digests) > 0 && !slices.ContainsFunc(digests, func(d Digest) bool { return !slices.Contains(among, d) })
	}
	// A loader's parameters replace an image's own command line or add to it, so one source must be alone.
	sections := b.cmdlineSections()
	const loaderPCRs = 1<<commandPCR | 1<<parameterPCR
	switch {
	case len(b.parameters) == 0 && allAmong(sections, b.sums(text, text+"\n", text+"\x00")):
		proofs = append(proofs, loaderPCRs|SectionPCRs)
	case len(sections) == 0 && allAmong(b.parameters, asOptions):
		proofs = append(proofs, loaderPCRs)
	}
	return proofs
}
