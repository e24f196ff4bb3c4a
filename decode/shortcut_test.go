package decode

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestHexAgainstStandardLibrary(t *testing.T) {
	const digits = "0123456789abcdefABCDEF7c3E9d1a5B09afAF3c7E"
	for at := range len(digits) {
		for c := range 256 {
			text, plain := []byte(digits), make([]byte, len(digits)/2)
			text[at] = byte(c)
			want, err := hex.AppendDecode(nil, text)
			if got, ok := appendHex(nil, text); ok != (err == nil) || ok && !bytes.Equal(got, want) {
				t.Fatalf("%q: %x, %v", text, got, ok)
			}
			if ok := decodeHexPlain(plain, text); ok != (err == nil) || ok && !bytes.Equal(plain, want) {
				t.Fatalf("%q without assembly: %x, %v", text, plain, ok)
			}
		}
	}
}

func TestSeparatorAgainstStandardLibrary(t *testing.T) {
	for at := range 10 {
		for c := range 256 {
			text := []byte("ab-+:<]\x7fij,")
			text[at] = byte(c)
			if got, want := indexSeparator(text, '\\'), bytes.IndexAny(text, `,;\`); got != want {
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
			var c Content
			if r.Content(&c); c.DM {
				f.Add(bytes.Clone(c.Buffer))
			}
			f.Add(bytes.Clone(r.Data))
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
		compareEventShortCut(t, input)
	})
}

// compareEventShortCut reports whether the short cut took the payload as some kind of event.
func compareEventShortCut(t *testing.T, payload []byte) (taken bool) {
	for kind := range Update + 1 {
		var short Event
		if short.reset(kind); !short.readUsual(payload) {
			continue
		}
		general := Event{Kind: kind}
		err := general.readAny(payload)
		if short.attrs, general.attrs = nil, nil; err != nil || !reflect.DeepEqual(short, general) {
			t.Fatalf("%v %q:\n%+v, want\n%+v, %v", kind, payload, short, general, err)
		}
		taken = true
	}
	return taken
}

func TestEventShortCutOnEveryEdit(t *testing.T) {
	const (
		version = "dm_version=4.48.0;"
		device  = "name=a,uuid=CRYPT-b,major=253,minor=10,minor_count=1,num_targets=3;"
		hash    = "active_table_hash=sha256:00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff"
	)
	for _, payload := range []string{
		version + device + hash + ";current_device_capacity=8;",
		version + "device_active_metadata=" + device + hash + ",remove_all=n;current_device_capacity=8;",
		version + device + "target_index=0,target_begin=0,target_len=8,target_name=linear,target_version=1.4.0,device_name=7:0,start=0;" +
			"target_index=1,target_begin=8,target_len=8,target_name=crypt,target_version=1.2,allow_discards=n,cipher_string=aes,key_size=64,key_parts=1;" +
			"target_index=2,target_begin=16,target_len=8,target_name=verity,target_version=1,hash_failed=V,salt=-,verity_mode=x;",
	} {
		if !compareEventShortCut(t, []byte(payload)) {
			t.Errorf("the short cut does not take %q", payload)
		}
		for at := range len(payload) {
			compareEventShortCut(t, []byte(payload[:at]))
			for _, text := range []string{"", ",", ";", "=", `\`, "y", "0", "9999999999", "99999999999999999999", "\x80", rowStart, ",key_size=1", ",x=1"} {
				compareEventShortCut(t, []byte(payload[:at]+text+payload[at:]))
				compareEventShortCut(t, []byte(payload[:at]+text+payload[at+1:]))
			}
		}
	}
}
