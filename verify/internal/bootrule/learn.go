package bootrule

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/imaflow/imaflow/verify/internal/boot"
)

// A Sample is a boot that is known to be good.
type Sample struct {
	boot.Binding
	boot.Notes
}

// Learn writes a boot section with one rule that each of the boots passes. It pins what was run
// and the keys that allowed it, and leaves out what a reboot changes: the boot order, the
// partition table, GRUB's commands and its environment.
func Learn(samples []Sample) []byte {
	w := &ruleWriter{samples: samples}
	w.linef("\n# Every digest of a component must be listed. For an update, list old and new side by side.")
	w.linef("%s:\n  - name: boot", Section)
	w.secureBoot()
	w.cmdline()
	w.component(applications)
	w.files()
	for _, c := range []component{sections, extensions, firmware, pk, kek, db, mok} {
		w.component(c)
	}
	w.revoked()
	if !w.checks {
		return nil
	}
	return []byte(w.String())
}

type ruleWriter struct {
	strings.Builder
	samples []Sample
	// checks is set once the rule has a key that judges something.
	checks bool
}

func (w *ruleWriter) linef(format string, args ...any) { fmt.Fprintf(w, format+"\n", args...) }

func (w *ruleWriter) key(key, value string) {
	w.checks = true
	w.linef("    %s", strings.TrimSpace(key+": "+value))
}

func (w *ruleWriter) every(holds func(Sample) bool) bool {
	return !slices.ContainsFunc(w.samples, func(s Sample) bool { return !holds(s) })
}

func (w *ruleWriter) areBound(registers boot.PCRs) bool {
	return w.every(func(s Sample) bool { return s.Bound.Has(registers) })
}

func (w *ruleWriter) secureBoot() {
	switch on := w.samples[0].SecureBoot; {
	case !w.areBound(boot.SecureBootPCRs):
	case !w.every(func(s Sample) bool { return s.SecureBoot == on }):
		w.linef("    # REVIEW: Secure Boot was on in some of these boots and off in others, so it is not checked.")
	case on:
		w.key(keySecureBoot, "true")
	default:
		w.key(keySecureBoot, "false # REVIEW: nothing then checks a signature")
	}
}

func (w *ruleWriter) cmdline() {
	if !w.every(func(s Sample) bool { return len(s.Cmdlines) > 0 && s.ProvesCmdline() }) {
		w.linef("    # REVIEW: the text of the kernel command line is not known. For a unified image, learn with --cmdline.")
		w.component(cmdlineDigest)
		return
	}
	w.key(keyCmdline, "")
	var written []string
	for _, s := range w.samples {
		for _, text := range s.Cmdlines {
			if !slices.Contains(written, text) {
				written = append(written, text)
				w.linef("      - %s", exactly(text))
			}
		}
	}
}

// exactly writes a matcher for any bytes, in ASCII.
func exactly(text string) string {
	scalar := strconv.QuoteToASCII(text)
	if !utf8.ValidString(text) {
		scalar = "!!binary " + base64.StdEncoding.EncodeToString([]byte(text))
	}
	if strings.Contains(text, "*") {
		return "{exact: " + scalar + "}"
	}
	return scalar
}

func (w *ruleWriter) component(c component) {
	if !w.areBound(c.restsOn) {
		return
	}
	// Anyone who can write beside a unified image can give it extensions, so having none is pinned too.
	pinNone := c.key == extensions.key && w.every(func(s Sample) bool { return len(s.Sections) > 0 })
	w.list(c.key, pinNone, func(s Sample) []boot.Digest { return c.digests(s.Boot) })
}

// list writes the digests that any sample has. Unless pinNone is set, it leaves out a list with none.
func (w *ruleWriter) list(key string, pinNone bool, digests func(Sample) []boot.Digest) {
	set := newDigestSet()
	for _, s := range w.samples {
		found := digests(s)
		set.add(found...)
		set.optional = set.optional || len(found) == 0
	}
	if len(set.list) == 0 {
		if pinNone {
			w.key(key, none)
		}
		return
	}
	w.key(key, "")
	for _, d := range set.list {
		w.linef("      - %s%s", d, w.comment(d))
	}
	if set.optional {
		w.linef("      - %s", none)
	}
}

// comment names a digest as the first log that has it does.
func (w *ruleWriter) comment(d boot.Digest) string {
	for _, s := range w.samples {
		if at := slices.IndexFunc(s.Sections, func(section boot.Section) bool { return section.Digest == d && section.Name != "" }); at >= 0 {
			return " # " + s.Sections[at].Name
		}
		if label := strings.TrimSpace(s.Labels[d]); label != "" {
			return fmt.Sprintf(" # %.200s", label)
		}
	}
	return ""
}

func (w *ruleWriter) files() {
	if !w.areBound(boot.FilePCRs) {
		return
	}
	viaGRUB := slices.ContainsFunc(w.samples, func(s Sample) bool { return s.GRUB.LoadedKernel })
	if viaGRUB {
		w.list(keyKernel, false, func(s Sample) []boot.Digest {
			if kernel, _ := s.KernelAndInitrds(s.Bound); kernel != "" {
				return []boot.Digest{kernel}
			}
			return nil
		})
	}
	w.list(keyInitrd, viaGRUB, func(s Sample) []boot.Digest {
		if s.GRUB.LoadedKernel {
			return s.Files[min(s.GRUB.KernelAt+1, len(s.Files)):]
		}
		return s.Files
	})
	if !w.every(placesOwnKernel) {
		w.loaderFiles()
	}
}

// placesOwnKernel reports whether a boot's kernel can be told without loader_files.
func placesOwnKernel(s Sample) bool {
	at := s.GRUB.KernelAt
	if !s.GRUB.LoadedKernel || at == 0 {
		return true
	}
	return placesKernel(s.Boot, at) && slices.Index(s.Files, s.Files[at]) == at
}

func (w *ruleWriter) loaderFiles() {
	w.linef("    # Secure Boot does not show which file was the kernel here, so those before it are pinned, in order.")
	w.key(keyLoaderFiles, "")
	var written [][]boot.Digest
	for _, s := range w.samples {
		sequence := loaderSequence(s)
		if !s.GRUB.LoadedKernel || slices.ContainsFunc(written, func(other []boot.Digest) bool { return slices.Equal(other, sequence) }) {
			continue
		}
		written = append(written, sequence)
		if len(sequence) == 0 {
			w.linef("      - [%s]", none)
		}
		for i, d := range sequence {
			dash, item := " ", d.String()+w.comment(d)
			if i == 0 {
				dash = "-"
			}
			if d == environment {
				item = environment
			}
			w.linef("      %s - %s", dash, item)
		}
	}
}

func loaderSequence(s Sample) []boot.Digest {
	sequence := slices.Clone(s.Files[:min(s.GRUB.KernelAt, len(s.Files))])
	reads := s.GRUB.EnvironmentReads
	for i, d := range sequence {
		if reads > 0 && strings.HasSuffix(s.Labels[d], "/"+environment) {
			sequence[i], reads = environment, reads-1
		}
	}
	return sequence
}

// revoked requires what every sample has revoked, so that a later dbx passes and an earlier one does not.
func (w *ruleWriter) revoked() {
	common := slices.DeleteFunc(newDigestSet(w.samples[0].Revoked...).list, func(d boot.Digest) bool {
		return !w.every(func(s Sample) bool { return s.Revokes(d) })
	})
	if len(common) > 0 && w.areBound(boot.SecureBootPCRs) {
		w.key(keyDBX, "# all must be revoked, and more may be")
		for _, d := range common {
			w.linef("      - %s", d)
		}
	}
}
