package pcr

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/sha512"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/imaflow/imaflow/decode/paste"
	"github.com/imaflow/imaflow/decode/textfile"
)

// Value is the content of one register.
type Value struct {
	Bank  crypto.Hash
	Index uint32
	Value []byte
}

// Values is a set of register contents.
type Values []Value

// maxValuesSize is several times what four full banks take in the longest form.
const maxValuesSize = 256 << 10

// Find returns a register's content, or nil. A value of the wrong length is never returned:
// it could shift bytes into its neighbour's place in a quote's digest.
func (v Values) Find(bank crypto.Hash, index uint32) []byte {
	for i := range v {
		if v[i].Bank == bank && v[i].Index == index && len(v[i].Value) == bank.Size() {
			return v[i].Value
		}
	}
	return nil
}

// String returns the values as the pcr-values header carries them.
func (v Values) String() string {
	items := make([]string, len(v))
	for i, value := range v {
		items[i] = fmt.Sprintf("%s:%d=%x", Name(value.Bank), value.Index, value.Value)
	}
	return strings.Join(items, ",")
}

// ParseValues reads register contents in any of their usual forms, told apart by content.
func ParseValues(data []byte) (Values, error) { return ParseQuotedValues(data, nil) }

// ParseQuotedValues also reads the forms that leave it to a quote to say which registers they hold.
func ParseQuotedValues(data []byte, quoted []Selection) (values Values, err error) {
	if len(data) > maxValuesSize {
		return nil, fmt.Errorf("PCR values take %d bytes, over the limit of %d", len(data), maxValuesSize)
	}
	if text := textfile.Decode(data); !strings.Contains(text, "\x00") {
		if values, err = parseText(text, quoted); err == nil && (len(values) > 0 || strings.TrimSpace(text) == "") {
			return values, nil
		}
		if err != nil && textfile.IsText(data) {
			return nil, err
		}
		err = nil
	}
	for _, original := range textfile.Originals(data) {
		values, binaryErr := parseBinary(original, quoted)
		if binaryErr == nil {
			return values, nil
		}
		err = cmp.Or(err, binaryErr)
	}
	if damage := textfile.Damage(data); damage != "" && !textfile.IsText(data) && !isQuoteOutput(data) && !utf8.Valid(data) {
		return nil, errors.New("no PCR values found: " + damage)
	}
	return nil, cmp.Or(err, errors.New("no PCR values found: expected JSON by bank and index, tpm2_pcrread output, PCR-NN: lines or a list of sha256:0=HEX"))
}

// parseText returns no values for text in none of the forms.
func parseText(text string, quoted []Selection) (values Values, err error) {
	switch trimmed := strings.TrimSpace(text); {
	case strings.HasPrefix(trimmed, "{"):
		err = values.addJSON(text)
	case len(trimmed) == 2*sha512.Size && sizeOf(quoted) != sha512.Size && values.add(0, strconv.Itoa(IMA), trimmed) == nil:
		// On one line this is one value, which its bytes alone would not show.
	default:
		err = values.addLines(text)
	}
	return values, err
}

// add takes the bank from the value's length when it is zero.
func (v *Values) add(bank crypto.Hash, index, text string) error {
	number, err := strconv.ParseUint(strings.TrimSpace(index), 10, 8)
	if err != nil || number >= Count {
		return fmt.Errorf("%.20q is not a PCR number", index)
	}
	text = strings.TrimSpace(text)
	text = strings.ReplaceAll(strings.TrimPrefix(strings.TrimPrefix(text, "0x"), "0X"), " ", "")
	value, err := hex.DecodeString(text)
	if err != nil {
		return fmt.Errorf("the value of PCR %d is not hex: %w", number, err)
	}
	if bank == 0 {
		if bank = OfSize(len(value)); bank == 0 {
			return fmt.Errorf("the value of PCR %d has %d bytes, which fits no bank", number, len(value))
		}
	}
	return v.addBytes(bank, uint32(number), value)
}

func (v *Values) addBytes(bank crypto.Hash, index uint32, value []byte) error {
	if len(value) != bank.Size() {
		return fmt.Errorf("the value of %s PCR %d has %d bytes, not %d", Name(bank), index, len(value), bank.Size())
	}
	if earlier := v.Find(bank, index); earlier == nil {
		*v = append(*v, Value{Bank: bank, Index: index, Value: value})
	} else if !bytes.Equal(earlier, value) {
		return fmt.Errorf("%s PCR %d is given twice, with different values", Name(bank), index)
	}
	return nil
}

func (v *Values) addJSON(text string) error {
	var banks map[string]map[string]string
	if err := json.Unmarshal([]byte(text), &banks); err != nil {
		var syntax *json.SyntaxError
		if errors.As(err, &syntax) {
			return fmt.Errorf("line %d: invalid JSON: %w", 1+strings.Count(text[:syntax.Offset], "\n"), err)
		}
		return errors.New(`the JSON must have the form {"sha256": {"10": "HEX"}}`)
	}
	for _, name := range slices.Sorted(maps.Keys(banks)) {
		if isForeignBank(name) {
			continue
		}
		bank, err := parseBank(name)
		if err != nil {
			return err
		}
		for _, index := range slices.Sorted(maps.Keys(banks[name])) {
			if err := v.add(bank, index, banks[name][index]); err != nil {
				return err
			}
		}
	}
	return nil
}

// isForeignBank reports whether a TPM may list a bank of that name that cannot be replayed.
func isForeignBank(name string) bool {
	return strings.HasPrefix(name, "sm3") || strings.HasPrefix(name, "sha3_") || strings.HasPrefix(name, "sha3-")
}

// sysfsPath is how grep names the file of a register under /sys/class/tpm.
var sysfsPath = regexp.MustCompile(`^\S*pcr-(sha1|sha256|sha384|sha512)/(\d+)$`)

// addLines reads the header's list, evmctl's lines and what tpm2_pcrread and tpm2_quote print.
// Other lines, such as a shell prompt, are passed over.
func (v *Values) addLines(text string) error {
	var section crypto.Hash
	foreign := false
	number := 0
	for line := range strings.Lines(text) {
		number++
		line = strings.TrimSpace(paste.Unquoted(paste.Shown(line)))
		key, rest, _ := strings.Cut(line, ":")
		key = strings.ToLower(strings.TrimSpace(key))
		var err error
		switch {
		case key == "" || foreign && isNumber(key):
		case strings.Contains(rest, "=") && !strings.ContainsAny(key, " @"):
			err = v.addList(line)
		case strings.Contains(key, "pcr-sha"):
			if path := sysfsPath.FindStringSubmatch(key); path != nil && rest != "" {
				err = v.add(Named(path[1]), path[2], rest)
			}
		case strings.HasPrefix(key, "pcr-sm3"):
		case strings.HasPrefix(key, "pcr-"):
			err = v.add(0, key[len("pcr-"):], rest)
		case isNumber(key):
			err = v.add(section, key, rest)
		case rest == "":
			section, foreign = Named(key), isForeignBank(key)
		}
		if err != nil && strings.Contains(strings.TrimSpace(text), "\n") {
			return fmt.Errorf("line %d: %w", number, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isNumber leaves out the long offsets that start the lines of a dump.
func isNumber(text string) bool { return len(text) <= 4 && strings.Trim(text, "0123456789") == "" }

func (v *Values) addList(list string) error {
	for item := range strings.SplitSeq(list, ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		name, rest, _ := strings.Cut(item, ":")
		index, value, ok := strings.Cut(rest, "=")
		if !ok {
			return fmt.Errorf("%.40q is not of the form sha256:0=HEX", item)
		}
		bank, err := parseBank(name)
		if err != nil {
			return err
		}
		if err := v.add(bank, index, value); err != nil {
			return err
		}
	}
	return nil
}
