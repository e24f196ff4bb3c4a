package quote

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

// broughtAs returns a binary file in the forms that people pass it around in.
func broughtAs(data []byte) map[string][]byte {
	encoded := base64.StdEncoding.EncodeToString(data)
	var lines, wide []byte
	for line := range slices.Chunk([]byte(encoded), 64) {
		lines = fmt.Appendf(lines, "> %s\r\n", line)
	}
	for _, c := range []byte(encoded) {
		wide = append(wide, c, 0)
	}
	return map[string][]byte{
		"itself":           data,
		"base64":           []byte(encoded + "\n"),
		"base64 for URLs":  []byte(base64.RawURLEncoding.EncodeToString(data)),
		"base64 in a mail": slices.Concat([]byte("Hello\r\n> $ base64 file\r\n"), lines, []byte("> $ \r\n")),
		"base64 in UTF-16": append([]byte("\xff\xfe"), wide...),
		"hex":              []byte(hex.EncodeToString(data)),
		"spaced hex":       fmt.Appendf(nil, "% X\n", data),
		"dump":             []byte(hex.Dump(data)),
		"final newline":    append(slices.Clone(data), '\n'),
		"ssh -t":           append(bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n")), "Connection to web-1 closed.\r\n"...),
	}
}

func TestEvidenceAsPeopleBringIt(t *testing.T) {
	for _, c := range fixture.All(t) {
		if len(c.Quotes(t)) == 0 {
			continue
		}
		message, signature := c.Read(t, "quote.msg"), c.Read(t, "quote.sig")
		for file, read := range map[string]func([]byte) ([]byte, error){"quote.msg": ReadMessage, "quote.sig": ReadSignature} {
			want := c.Read(t, file)
			forms := broughtAs(want)
			forms["size first"] = append(binary.BigEndian.AppendUint16(nil, uint16(len(want))), want...)
			forms["base64 with its size"] = broughtAs(forms["size first"])["base64"]
			forms["printed"] = fmt.Appendf(nil, "quoted: %x\nsignature:\n  alg: rsassa\n  sig: %x\npcrs:\n  sha256:\n", message, signature)
			for form, data := range forms {
				if got, err := read(data); err != nil || !bytes.Equal(got, want) {
					t.Errorf("%s/%s as %s: %x, %v", c.Name, file, form, got, err)
				}
			}
		}
		want, err := ParseKey(c.Read(t, "ak.pem"))
		if err != nil {
			t.Fatal(err)
		}
		pem := string(c.Read(t, "ak.pem"))
		forms := broughtAs(c.Read(t, "ak.tpm2b"))
		forms["PEM on one line"] = []byte(strings.ReplaceAll(pem, "\n", " "))
		forms["PEM in JSON"] = fmt.Appendf(nil, `{"key": %q}`, pem)
		forms["PEM in a reply"] = []byte("> " + strings.ReplaceAll(pem, "\n", "\n> "))
		forms["PEM in base64"] = broughtAs([]byte(pem))["base64"]
		for form, data := range forms {
			if got, err := ParseKey(data); err != nil || got.Fingerprint != want.Fingerprint {
				t.Errorf("%s: the key as %s: %v", c.Name, form, err)
			}
		}
	}
}

func TestEditsAreJudgedAndCutsRefused(t *testing.T) {
	for _, name := range []string{"uefi-6.12", "lifecycle-6.12"} {
		for file, read := range map[string]func([]byte) ([]byte, error){"quote.msg": ReadMessage, "quote.sig": ReadSignature} {
			data := fixture.Named(name).Read(t, file)
			refused := 0
			for at := range data {
				edited := slices.Clone(data)
				edited[at] ^= 1
				if got, err := read(edited); err != nil {
					refused++
				} else if !bytes.Equal(got, edited) {
					t.Errorf("%s/%s: an edit of byte %d was undone", name, file, at)
				}
				if _, err := read(data[:at]); err == nil {
					t.Errorf("%s/%s passes when cut at byte %d", name, file, at)
				}
			}
			// A length that was raised by one cannot be told from a file that lost its last byte.
			if refused > 1 {
				t.Errorf("%s/%s: %d edits were taken for damage", name, file, refused)
			}
		}
	}
}

func TestUnusableEvidenceIsNamed(t *testing.T) {
	c := fixture.Named("uefi-6.12")
	message := c.Read(t, "quote.msg")
	for want, data := range map[string][]byte{
		"SM3":           bytes.Replace(message, []byte("\x00\x00\x00\x01\x00\x0b\x03"), []byte("\x00\x00\x00\x01\x00\x12\x03"), 1),
		"saved as text": []byte(string([]rune(string(message)))),
		"zero bytes":    bytes.ReplaceAll(message, []byte{0}, nil),
		"other data":    slices.Concat(message, c.Read(t, "quote.sig")),
		"compressed":    []byte("\x1f\x8b\x08\x00\x00\x00\x00\x00"),
		"it is text":    []byte("magic: ff544347\ntype: 8018\n"),
	} {
		if _, err := ReadMessage(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestASignatureWithReplacedBytesIsNoForgery(t *testing.T) {
	for _, name := range []string{"uefi-6.12", "lifecycle-6.12"} {
		signature := fixture.Named(name).Read(t, "quote.sig")
		inASCII := slices.Clone(signature)
		for i, b := range inASCII {
			if b >= 0x80 {
				inASCII[i] = '?'
			}
		}
		for _, data := range [][]byte{bytes.ReplaceAll(signature, []byte{0}, []byte(" ")), inASCII} {
			if _, err := ReadSignature(data); err == nil || !strings.Contains(err.Error(), "replaced some of its bytes") {
				t.Errorf("%s, %.8q: got %v", name, data, err)
			}
		}
	}
}
