package pcr

import (
	"bytes"
	"crypto"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/textfile"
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
func ParseValues(data []byte) (Values, error) {
	if len(data) > maxValuesSize {
		return nil, fmt.Errorf("PCR values take %d bytes, over the limit of %d", len(data), maxValuesSize)
	}
	if isQuoteOutput(data) {
		return parseQuoteOutput(data)
	}
	text := textfile.Decode(data)
	var values Values
	var err error
	switch {
	case strings.ContainsRune(text, 0):
		err = errors.New("binary data that does not say which PCRs it holds: write it with tpm2_quote -o in its default serialized form, or save what tpm2_pcrread prints")
	case strings.HasPrefix(strings.TrimSpace(text), "{"):
		err = values.addJSON(text)
	default:
		err = values.addLines(text)
	}
	if err == nil && len(values) == 0 && strings.TrimSpace(text) != "" {
		err = errors.New("no PCR values found: expected JSON by bank and index, tpm2_pcrread output, PCR-NN: lines or a list of sha256:0=HEX")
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

// addLines reads the header's list, evmctl's lines and what tpm2_pcrread and tpm2_quote print.
// Other lines, such as a shell prompt, are passed over.
func (v *Values) addLines(text string) error {
	var section crypto.Hash
	foreign := false
	number := 0
	for line := range strings.Lines(text) {
		number++
		key, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		key = strings.ToLower(strings.TrimSpace(key))
		var err error
		switch {
		case key == "" || foreign && isNumber(key):
		case strings.Contains(rest, "=") && !strings.ContainsAny(key, " @"):
			err = v.addList(line)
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

func isNumber(text string) bool { return strings.Trim(text, "0123456789") == "" }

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
