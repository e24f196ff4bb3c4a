package decode

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestHexAgainstStandardLibrary(t *testing.T) {
	for at := range 10 {
		for c := range 256 {
			text := []byte("09afAF3c7E")
			text[at] = byte(c)
			want, err := hex.AppendDecode(nil, text)
			if got, ok := appendHex(nil, text); ok != (err == nil) || ok && !bytes.Equal(got, want) {
				t.Fatalf("%q: %x, %v", text, got, ok)
			}
		}
	}
}

func TestSeparatorAgainstStandardLibrary(t *testing.T) {
	for at := range 10 {
		for c := range 256 {
			text := []byte("ab-+:<]\x7fij,")
			text[at] = byte(c)
			if got, want := indexSeparator(text), bytes.IndexAny(text, `,;\`); got != want {
				t.Fatalf("%q: %d, want %d", text, got, want)
			}
		}
	}
}

// FuzzShortCuts holds that each short cut gives what the general code gives.
func FuzzShortCuts(f *testing.F) {
	var b Batch
	for _, name := range []string{"all-targets-6.12", "per-rule-templates-6.12"} {
		if err := b.Unmarshal(fixture.Named(name).Log(f)); err != nil {
			f.Fatal(err)
		}
		for _, r := range b.Records {
			if _, row, found := bytes.Cut(r.Data, []byte("target_version=")); found {
				f.Add(row[bytes.IndexByte(row, ',') : len(row)-1])
			} else {
				f.Add(bytes.Clone(r.Data))
			}
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, template := range []string{"ima-buf", "ima-sig", "ima-ng"} {
			var short, general Content
			r := &Record{Template: []byte(template), Data: input}
			if general.readAny(r); short.readUsual(r) && fmt.Sprint(short) != fmt.Sprint(general) {
				t.Fatalf("%s: %+v, want %+v", template, short, general)
			}
		}
		for _, name := range []string{"linear", "crypt", "verity"} {
			var short, general Event
			a, b := scanner{text: input}, scanner{text: input}
			if short.readUsualAttrs(&a, &Target{Name: []byte(name)}); a.at == 0 {
				continue
			}
			if general.readAttrs(&b, 0); b.problem != "" || fmt.Sprint(short.attrs) != fmt.Sprint(general.attrs) {
				t.Fatalf("%s: %q, want %q %s", name, short.attrs, general.attrs, b.problem)
			}
		}
	})
}
