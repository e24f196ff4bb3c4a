// Package jsonvalue renders the values of clickhouse-go as JSON. Package encoding/json would turn
// an Array(UInt8) into base64 and a decimal into a string, and refuse NaN and most map keys.
package jsonvalue

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net"
	"reflect"
	"slices"
	"strconv"
	"time"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ClickHouse/clickhouse-go/v2/lib/chcol"
	"github.com/shopspring/decimal"
)

// Append appends v as JSON. NaN and the infinities, which JSON lacks, become null.
func Append(dst []byte, v reflect.Value) []byte {
	for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	if !v.IsValid() {
		return append(dst, "null"...)
	}
	switch value := v.Interface().(type) {
	case time.Time:
		return appendString(dst, value.Format(time.RFC3339Nano))
	case big.Int:
		return value.Append(dst, 10)
	case decimal.Decimal:
		return append(dst, value.String()...)
	case net.IP:
		return appendString(dst, value.String())
	case chcol.Variant:
		return Append(dst, reflect.ValueOf(value.Any()))
	case chcol.JSON:
		return Append(dst, reflect.ValueOf(value.NestedMap()))
	case fmt.Stringer:
		return appendString(dst, value.String())
	}
	return appendKind(dst, v)
}

func appendKind(dst []byte, v reflect.Value) []byte {
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		return strconv.AppendBool(dst, v.Bool())
	case v.CanInt():
		return strconv.AppendInt(dst, v.Int(), 10)
	case v.CanUint():
		return strconv.AppendUint(dst, v.Uint(), 10)
	case v.CanFloat():
		if f := v.Float(); math.IsNaN(f) || math.IsInf(f, 0) {
			return append(dst, "null"...)
		}
		number, _ := json.Marshal(v.Interface()) // Every finite number has a form.
		return append(dst, number...)
	case kind == reflect.Slice || kind == reflect.Array:
		dst = append(dst, '[')
		for i := range v.Len() {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = Append(dst, v.Index(i))
		}
		return append(dst, ']')
	case kind == reflect.Map:
		return appendMap(dst, v)
	default:
		return appendString(dst, fmt.Sprint(v.Interface()))
	}
}

func appendMap(dst []byte, v reflect.Value) []byte {
	var members [][]byte
	for key, value := range v.Seq2() {
		member := Append(nil, key)
		if member[0] != '"' {
			member = appendString(nil, string(member))
		}
		members = append(members, Append(append(member, ':'), value))
	}
	slices.SortFunc(members, bytes.Compare)
	return append(append(append(dst, '{'), bytes.Join(members, []byte{','})...), '}')
}

// appendString keeps a byte that is not UTF-8 visible, as the text \xNN.
func appendString(dst []byte, text string) []byte {
	dst = append(dst, '"')
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			dst = fmt.Appendf(dst, `\\x%02x`, text[0])
		case r == '"' || r == '\\':
			dst = append(dst, '\\', text[0])
		case r == '\n':
			dst = append(dst, `\n`...)
		case r == '\t':
			dst = append(dst, `\t`...)
		case !strconv.IsPrint(r):
			// JSON allows some of these bare, but the output may go to a terminal.
			dst = appendEscape(dst, r)
		default:
			dst = append(dst, text[:size]...)
		}
		text = text[size:]
	}
	return append(dst, '"')
}

func appendEscape(dst []byte, r rune) []byte {
	for _, unit := range utf16.AppendRune(nil, r) {
		dst = fmt.Appendf(dst, `\u%04x`, unit)
	}
	return dst
}

// Marshal is json.Marshal, but also escapes the control and direction characters that JSON lets through.
func Marshal[T any](value T) ([]byte, error) {
	bare, err := json.Marshal(value)
	escaped := make([]byte, 0, len(bare))
	for _, r := range string(bare) {
		if strconv.IsPrint(r) {
			escaped = utf8.AppendRune(escaped, r)
		} else {
			escaped = appendEscape(escaped, r)
		}
	}
	return escaped, err
}
