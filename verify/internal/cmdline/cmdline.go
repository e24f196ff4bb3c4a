// Package cmdline reads what a kernel command line says about device-mapper devices.
package cmdline

import (
	"iter"
	"strings"
)

// parameters yields names and values as the kernel splits them: at spaces outside double quotes.
// Names have dashes for underscores, which the kernel does not tell apart.
func parameters(cmdline string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		start, quoted := 0, false
		for i := 0; i <= len(cmdline); i++ {
			if i < len(cmdline) && (quoted || !strings.ContainsRune(" \t\n\v\f\r", rune(cmdline[i]))) {
				quoted = quoted != (cmdline[i] == '"')
				continue
			}
			name, value, _ := strings.Cut(unquote(cmdline[start:i]), "=")
			if start = i + 1; name != "" && !yield(strings.ReplaceAll(name, "_", "-"), unquote(value)) {
				return
			}
		}
	}
}

func unquote(text string) string {
	if rest, quoted := strings.CutPrefix(text, `"`); quoted {
		return strings.TrimSuffix(rest, `"`)
	}
	return text
}

// A RootHash is the digest that a command line sets for a verity device.
type RootHash struct {
	// Parameter is roothash or usrhash, and Device the name that systemd opens it under.
	Parameter, Device string
	// Digest is in lower case.
	Digest string
}

// RootHashes returns those that systemd would use. The last of each parameter counts.
func RootHashes(cmdline string) (hashes []RootHash) {
	for _, device := range [...]string{"root", "usr"} {
		hash := RootHash{Parameter: device + "hash", Device: device}
		for name, value := range parameters(cmdline) {
			if name == hash.Parameter && value != "" {
				// Unlike the kernel, systemd also takes single quotes.
				hash.Digest = strings.ToLower(strings.Trim(value, "'"))
			}
		}
		if hash.Digest != "" {
			hashes = append(hashes, hash)
		}
	}
	return hashes
}
