package boot

import (
	"bytes"
	"slices"
	"strings"
)

// loadOptions returns the digests that a command line can have once it is handed to an EFI image.
func (r *reading) loadOptions(text string) []Digest {
	return r.sums(toUTF16(text+"\x00"), toUTF16(text))
}

// readStubCmdline finds the command line of a kernel that GRUB did not load. The log may hold
// only digests of it, so claimed is the host's word for the text.
func (r *reading) readStubCmdline(claimed string) {
	if at := r.cmdlineDigestPlace(); at >= 0 {
		r.CmdlineDigest = r.Files[at]
		r.Files = slices.Delete(r.Files, at, at+1)
	}
	for _, text := range append(r.loggedCmdlines(), claimed) {
		if proofs := r.proofs(text); text != "" && proofs != nil {
			r.Cmdline, r.Cmdlines, r.cmdlineProofs = text, []string{text}, proofs
			digests := r.loadOptions(text)
			r.Extensions = slices.DeleteFunc(r.Extensions, func(d Digest) bool { return slices.Contains(digests, d) })
			return
		}
	}
	r.NeedsCmdline = r.CmdlineDigest != "" || len(r.cmdlineSections()) > 0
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

func (r *reading) cmdlineSections() (digests []Digest) {
	for _, s := range r.Sections {
		if s.Name == ".cmdline" {
			digests = append(digests, s.Digest)
		}
	}
	return digests
}

// proofs returns the sets of registers that each show text to be the whole command line.
func (r *reading) proofs(text string) (proofs []PCRs) {
	asOptions := r.loadOptions(text)
	switch {
	case slices.Contains(asOptions, r.CmdlineDigest):
		proofs = append(proofs, FilePCRs)
	case r.CmdlineDigest != "" || len(r.Files) > 1:
		// The kernel measured something else, and it knows best.
		return nil
	}
	allAmong := func(digests, among []Digest) bool {
		return len(digests) > 0 && !slices.ContainsFunc(digests, func(d Digest) bool { return !slices.Contains(among, d) })
	}
	// A loader's parameters replace an image's own command line or add to it, so one source must be alone.
	parameters, sections := append(r.digests(commandPCR), r.digests(parameterPCR)...), r.cmdlineSections()
	const loaderPCRs = 1<<commandPCR | 1<<parameterPCR
	switch {
	case len(parameters) == 0 && allAmong(sections, r.sums(text, text+"\n", text+"\x00")):
		proofs = append(proofs, loaderPCRs|SectionPCRs)
	case len(sections) == 0 && allAmong(parameters, asOptions):
		proofs = append(proofs, loaderPCRs)
	}
	return proofs
}
