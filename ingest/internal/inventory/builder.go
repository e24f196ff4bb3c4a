package inventory

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// The two columns that are not labels.
const (
	hostColumn = "host"
	ekColumn   = "ek"
)

// A cell is one value of a host, under the name of its column in lower case.
type cell struct{ name, value string }

// A builder checks hosts and packs them. It keeps no part of the file's text.
type builder struct {
	inv    Inventory
	setAt  map[string]int32
	values [maxLabels]string
	packed []byte
}

func newBuilder() *builder {
	return &builder{inv: Inventory{eks: make([]Fingerprint, 1)}, setAt: map[string]int32{}}
}

func atLine(line int, err error) error { return fmt.Errorf("line %d: %w", line, err) }

func (b *builder) add(line int, cells []cell) error {
	if len(b.inv.hosts) == maxHosts {
		return atLine(line, fmt.Errorf("there are more than %d hosts", maxHosts))
	}
	h := host{line: int32(line)}
	clear(b.values[:])
	for _, c := range cells {
		if err := b.take(&h, c); err != nil {
			return atLine(line, err)
		}
	}
	if err := checkHostID(h.id); err != nil {
		return atLine(line, err)
	}
	h.set = b.internSet()
	b.inv.hosts = append(b.inv.hosts, h)
	return nil
}

// spreadsheetError matches what a spreadsheet saves for a formula that failed, or a column too narrow.
var spreadsheetError = regexp.MustCompile(`^(#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!|##+)|Err:5\d\d)$`)

func (b *builder) take(h *host, c cell) error {
	if strings.ContainsAny(c.value, "#:") && spreadsheetError.MatchString(c.value) {
		return fmt.Errorf("%.40q is a spreadsheet's error, %s", c.name, c.value)
	}
	switch {
	case c.name == hostColumn:
		h.id = strings.Clone(c.value)
	case c.name != ekColumn:
		return b.label(c)
	case c.value != "":
		ek, err := ParseFingerprint(c.value)
		h.ek, b.inv.eks = int32(len(b.inv.eks)), append(b.inv.eks, ek)
		return err
	}
	return nil
}

func (b *builder) label(c cell) error {
	at := slices.Index(b.inv.names, c.name)
	switch {
	case len(c.value) > maxLabelText:
		return fmt.Errorf("the label %.40q is longer than %d bytes", c.name, maxLabelText)
	case strings.ContainsRune(c.value, 0):
		return fmt.Errorf("the label %.40q holds a NUL", c.name)
	case at >= 0:
	case c.name == "" || len(c.name) > maxLabelName:
		return fmt.Errorf("the name of a label must have 1 to %d bytes: %.40q", maxLabelName, c.name)
	case len(b.inv.names) == maxLabels:
		return fmt.Errorf("there are more than %d labels", maxLabels)
	default:
		at, b.inv.names = len(b.inv.names), append(b.inv.names, strings.Clone(c.name))
	}
	b.values[at] = c.value
	return nil
}

func (b *builder) internSet() int32 {
	b.packed = b.packed[:0]
	for i, value := range b.values[:len(b.inv.names)] {
		if value != "" {
			b.packed = append(append(append(b.packed, byte(i)), value...), 0)
		}
	}
	at, known := b.setAt[string(b.packed)]
	if !known {
		set := string(b.packed)
		at, b.inv.sets = int32(len(b.inv.sets)), append(b.inv.sets, set)
		if b.setAt[set] = at; at < maxSharedSets {
			b.inv.shared = append(b.inv.shared, b.inv.unpack(set))
		}
	}
	return at
}

// scientific matches a long run of digits as a spreadsheet saves it once it has taken it for a number.
var scientific = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$`)

const keepAsText = "a spreadsheet has turned it into a number: format the column as text, and enter it again"

func checkHostID(id string) error {
	switch {
	case id == "":
		return errors.New("the host is missing")
	case len(id) > maxHostID:
		return fmt.Errorf("the host %.40q... is longer than %d bytes", id, maxHostID)
	case strings.ContainsFunc(id, unicode.IsControl):
		return fmt.Errorf("the host %.80q holds a control character", id)
	case strings.Contains(id, "+") && scientific.MatchString(id):
		return fmt.Errorf("the host is %q: %s", id, keepAsText)
	}
	return nil
}

var withoutSeparators = strings.NewReplacer(":", "", " ", "", "-", "")

// ParseFingerprint reads 64 hex digits in either case, with or without separators and "sha256:".
func ParseFingerprint(text string) (ek Fingerprint, err error) {
	// An apostrophe is how one tells a spreadsheet that digits are text.
	digits := strings.TrimPrefix(strings.ToLower(trim(text)), "'")
	digits = withoutSeparators.Replace(strings.TrimPrefix(strings.TrimPrefix(digits, "sha256:"), "0x"))
	sum, err := hex.DecodeString(digits)
	switch {
	case err == nil && len(sum) == len(ek):
		if ek = Fingerprint(sum); ek == (Fingerprint{}) {
			return ek, errors.New("the ek is all zeros: leave it empty for a host that has none")
		}
		return ek, nil
	case scientific.MatchString(digits):
		return ek, fmt.Errorf("the ek is %.80q: %s", text, keepAsText)
	}
	return ek, fmt.Errorf("the ek %.100q is not the 64 hex digits that `imaflow-agent key --ek` prints", text)
}

// finish sorts the hosts. A host may be repeated only with the same values.
func (b *builder) finish() (*Inventory, error) {
	inv := b.inv
	slices.SortFunc(inv.hosts, func(x, y host) int { return cmp.Or(strings.Compare(x.id, y.id), cmp.Compare(x.line, y.line)) })
	for i := 1; i < len(inv.hosts); i++ {
		if x, y := inv.hosts[i-1], inv.hosts[i]; x.id == y.id && (x.set != y.set || inv.eks[x.ek] != inv.eks[y.ek]) {
			return nil, atLine(int(y.line), fmt.Errorf("the host %q is also on line %d, with other values", y.id, x.line))
		}
	}
	inv.hosts = slices.Clone(slices.CompactFunc(inv.hosts, func(x, y host) bool { return x.id == y.id }))
	for i, h := range inv.hosts {
		if h.ek != 0 {
			inv.byEK = append(inv.byEK, int32(i))
		}
	}
	slices.SortFunc(inv.byEK, func(i, j int32) int {
		return cmp.Or(slices.Compare(inv.ekOf(i), inv.ekOf(j)), cmp.Compare(inv.hosts[i].line, inv.hosts[j].line))
	})
	for i := 1; i < len(inv.byEK); i++ {
		if x, y := inv.hosts[inv.byEK[i-1]], inv.hosts[inv.byEK[i]]; inv.eks[x.ek] == inv.eks[y.ek] {
			return nil, atLine(int(y.line), fmt.Errorf("the host %q has the ek of %q on line %d: one TPM is one host", y.id, x.id, x.line))
		}
	}
	return &inv, nil
}
