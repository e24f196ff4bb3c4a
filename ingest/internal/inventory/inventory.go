// Package inventory reads the list of hosts that are expected to report, with their labels and the
// fingerprints of their endorsement keys. The list is CSV, as spreadsheets save it, or YAML.
package inventory

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// Limits on a file. YAML's is lower because its parser takes some thirty times the text in memory.
const (
	maxFileSize  = 64 << 20
	maxYAMLSize  = 24 << 20
	maxHosts     = 1_000_000
	maxLabels    = 64
	maxHostID    = 255
	maxLabelName = 128
	maxLabelText = 1024
)

// maxSharedSets bounds the label sets that are kept as maps. A column such as a serial number
// gives every host a set of its own, and those are kept only as text.
const maxSharedSets = 4096

// A Fingerprint is the SHA-256 of an endorsement key's SubjectPublicKeyInfo. Zero means none.
type Fingerprint = [sha256.Size]byte

// An Entry is what the inventory says of one host.
type Entry struct {
	// Labels have their names in lower case, and no empty value. Hosts share the map: do not change it.
	Labels map[string]string
	EK     Fingerprint
}

// An Inventory never changes, so any goroutine may read it. A nil one lists no host.
type Inventory struct {
	// hosts are sorted by id.
	hosts []host
	// byEK holds the indexes of the hosts that have a fingerprint, sorted by it.
	byEK []int32
	eks  []Fingerprint
	// names are those of all labels. Each of sets holds, for every label, its index there as one
	// byte, its value and a NUL.
	names  []string
	sets   []string
	shared []map[string]string
}

type host struct {
	id string
	// set and ek are indexes. The first fingerprint is the zero one.
	set, ek, line int32
}

// Parse reads a file, and tells its format by its content. An error names the line.
func Parse(data []byte) (*Inventory, error) {
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("the file is larger than %d MiB", maxFileSize>>20)
	}
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	b := newBuilder()
	switch table := findTable(text); {
	case table != nil:
		err = table.read(b)
	case looksLikeYAML(text):
		err = readYAML(text, b)
	default:
		err = errors.New(`found no header: name a column "host", and separate columns by commas, semicolons or tabs`)
	}
	if err != nil {
		return nil, err
	}
	return b.finish()
}

// Len returns the number of hosts.
func (inv *Inventory) Len() int {
	if inv == nil {
		return 0
	}
	return len(inv.hosts)
}

// Hosts gives the ids, in order.
func (inv *Inventory) Hosts() iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := 0; i < inv.Len() && yield(inv.hosts[i].id); i++ {
		}
	}
}

// Lookup returns a host's entry, and whether it is listed.
func (inv *Inventory) Lookup(id string) (Entry, bool) {
	if inv == nil {
		return Entry{}, false
	}
	at, listed := slices.BinarySearchFunc(inv.hosts, id, func(h host, id string) int { return strings.Compare(h.id, id) })
	if !listed {
		return Entry{}, false
	}
	h := inv.hosts[at]
	if int(h.set) < len(inv.shared) {
		return Entry{inv.shared[h.set], inv.eks[h.ek]}, true
	}
	return Entry{inv.unpack(inv.sets[h.set]), inv.eks[h.ek]}, true
}

// OwnerOf returns the host that is listed with a fingerprint, or "".
func (inv *Inventory) OwnerOf(ek Fingerprint) string {
	if inv == nil {
		return ""
	}
	at, listed := slices.BinarySearchFunc(inv.byEK, ek[:], func(i int32, ek []byte) int { return slices.Compare(inv.ekOf(i), ek) })
	if !listed {
		return ""
	}
	return inv.hosts[inv.byEK[at]].id
}

// LabelNames returns the labels that the file has, sorted.
func (inv *Inventory) LabelNames() []string {
	if inv == nil {
		return nil
	}
	return slices.Sorted(slices.Values(inv.names))
}

func (inv *Inventory) ekOf(i int32) []byte { return inv.eks[inv.hosts[i].ek][:] }

func (inv *Inventory) unpack(set string) map[string]string {
	labels := map[string]string{}
	for set != "" {
		name := inv.names[set[0]]
		labels[name], set, _ = strings.Cut(set[1:], "\x00")
	}
	return labels
}
