package boots

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// Output is an attest.Output that takes this appraiser's rows.
type Output interface {
	Boot(*Row)
}

// Requester is an attest.Output that can ask a host for its firmware log and command line.
type Requester interface {
	WantFirmwareLog(host, bootID string)
}

// Row is described at verify.Boot.
type Row struct {
	attest.Origin
	Revision uint64
	Quoted   bool
	Summary
}

// Summary is what a firmware log says was booted. Digests have the form "sha256:HEX".
type Summary struct {
	// Attested means that a quote proves PCRs 0 to 9 of the log, and all that follows here.
	Attested bool `json:"attested"`
	// Fingerprint is the same for boots in which all that follows is.
	Fingerprint string `json:"fingerprint"`
	Events      int    `json:"events"`
	// Bank is the hash that the digests are in.
	Bank       string `json:"bank"`
	SecureBoot bool   `json:"secure_boot"`
	// Cmdline is set only if a digest in the log vouches for it.
	Cmdline string `json:"cmdline,omitempty"`
	// Applications are the EFI images in PCR 4, in order.
	Applications []string `json:"applications"`
	// Kernel is empty if the log does not show it.
	Kernel   string    `json:"kernel,omitempty"`
	Initrds  []string  `json:"initrds"`
	Sections []Section `json:"sections"`
	// PK, KEK and DB hold the SHA-256 of each of Secure Boot's certificates.
	PK  []string `json:"pk"`
	KEK []string `json:"kek"`
	DB  []string `json:"db"`
}

// Section is one part of a unified kernel image.
type Section struct {
	Name   string `json:"name"`
	Digest string `json:"digest"`
}

// summarize leaves out of an attested boot whatever rests on a register that is not bound.
func summarize(b boot.Binding, events int, matches bool) Summary {
	attested := matches && b.Attested()
	if !attested {
		b = boot.Binding{Boot: b.Boot, Bound: boot.AllPCRs}
	}
	kernel, initrds := b.KernelAndInitrds(b.Bound)
	s := Summary{
		Events: events, SecureBoot: b.SecureBoot, Applications: texts(b.Applications), Kernel: kernel.String(), Initrds: texts(initrds),
		Sections: []Section{}, PK: texts(b.PK), KEK: texts(b.KEK), DB: texts(b.DB),
	}
	if b.Bank != 0 {
		s.Bank = pcr.Name(b.Bank)
	}
	if b.ProvesCmdline() {
		s.Cmdline = b.Cmdline
	}
	for i := 0; b.Bound.Has(boot.SectionPCRs) && i < len(b.Sections); i++ {
		s.Sections = append(s.Sections, Section{b.Sections[i].Name, b.Sections[i].Digest.String()})
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %t %q %q %q %q %q %q %q %q %q",
		s.Events, s.SecureBoot, s.Bank, s.Cmdline, s.Applications, s.Kernel, s.Initrds, s.Sections, s.PK, s.KEK, s.DB))
	s.Attested, s.Fingerprint = attested, hex.EncodeToString(sum[:])
	return s
}

func texts(digests []boot.Digest) []string {
	list := make([]string, len(digests))
	for i, d := range digests {
		list[i] = d.String()
	}
	return list
}

// report gives the stream's row, if that has changed.
func (st *state) report(v *attest.Visit, s Summary) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%t %t %s", st.quoted, s.Attested, s.Fingerprint))
	shown := binary.BigEndian.Uint64(sum[:])
	if shown == st.shown {
		return
	}
	st.shown, st.revision = shown, st.revision+1
	if out, ok := v.Out.(Output); ok {
		out.Boot(&Row{Origin: v.Origin(), Revision: st.revision, Quoted: st.quoted, Summary: s})
	}
}
