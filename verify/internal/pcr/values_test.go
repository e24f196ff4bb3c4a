package pcr

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

// The kernel wrote each pcrs.json from sysfs, and tpm2_quote each quote.pcrs from the TPM.
func TestQuoteOutputAgreesWithSysfs(t *testing.T) {
	for _, c := range fixture.All(t) {
		for _, q := range c.Quotes(t) {
			var sysfs map[string]map[uint32]string
			if err := json.Unmarshal(c.Read(t, q.PCRsJSON), &sysfs); err != nil {
				t.Fatal(err)
			}
			for _, file := range []string{q.PCRs, q.PCRsJSON} {
				values, err := ParseValues(c.Read(t, file))
				if err != nil || len(values) == 0 {
					t.Fatalf("%s/%s: %d values, %v", c.Name, file, len(values), err)
				}
				for _, v := range values {
					if got, want := hex.EncodeToString(v.Value), sysfs[Name(v.Bank)][v.Index]; got != want {
						t.Errorf("%s/%s: PCR %d is %s, want %s", c.Name, file, v.Index, got, want)
					}
				}
			}
		}
	}
}

var value = bytes.Repeat([]byte{0xab, 0x01}, 16)

func textForms() map[string]string {
	return map[string]string{
		"header":       fmt.Sprintf("sha1:0=%x, sha256:10=%x", value[:20], value),
		"evmctl":       fmt.Sprintf("PCR-09: %064d\nPCR-10: %x\n", 0, value),
		"TPM 1.2":      fmt.Sprintf("PCR-10: % X \n", value),
		"tpm2_pcrread": fmt.Sprintf("root@a:~# tpm2_pcrread --tcti=device\r\n  sha1:\r\n  sm3_256:\r\n    10: 0x%064d\r\n  sha256:\r\n    9 : 0x%064d\r\n    10: 0x%X\r\n", 0, 0, value),
		"tpm2_quote":   fmt.Sprintf("quoted: ff54\nsignature:\n  alg: rsassa\npcrs:\n  sha256:\n    10: 0x%X\ncalcDigest: 00\n", value),
		"JSON":         fmt.Sprintf("\ufeff{\"SHA256\": {\"10\": \"0x%X\"}}", value),
	}
}

func TestTextForms(t *testing.T) {
	for name, text := range textForms() {
		if values, err := ParseValues([]byte(text)); err != nil || !bytes.Equal(values.Find(crypto.SHA256, 10), value) {
			t.Errorf("%s gives %v, %v", name, values, err)
		}
	}
}

func TestBadValues(t *testing.T) {
	for text, want := range map[string]string{
		fmt.Sprintf("sha256:10=%x00", value):                           "33 bytes, not 32",
		fmt.Sprintf("sha256:\n  10: %x\n", value[1:]):                  "line 2: the value of sha256 PCR 10 has 31 bytes",
		fmt.Sprintf("sha256:1=%x,sha256:1=%064d", value, 0):            "given twice",
		fmt.Sprintf("md5:1=%x", value):                                 "unknown PCR bank",
		fmt.Sprintf(`{"sha256": {"99": "%x"}}`, value):                 "not a PCR number",
		"{\n\"sha256\": {,}}":                                          "line 2",
		"PCR-10: xyz":                                                  "not hex",
		"hello":                                                        "no PCR values",
		string(value) + "\x00":                                         "binary data",
		string(fixture.Named("uefi-6.12").Read(t, "quote.pcrs")[:300]): "header promises",
	} {
		if _, err := ParseValues([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want an error about %q", text, err, want)
		}
	}
}

func FuzzValues(f *testing.F) {
	for _, text := range textForms() {
		f.Add([]byte(text))
	}
	f.Add(fixture.Named("lifecycle-6.12").Read(f, "quote.pcrs"))
	f.Fuzz(func(t *testing.T, data []byte) {
		values, err := ParseValues(data)
		if err != nil {
			return
		}
		if again, err := ParseValues([]byte(values.String())); err != nil || again.String() != values.String() {
			t.Errorf("%v does not survive as a header: %v", values, err)
		}
	})
}

func TestValuesThatNameNoRegister(t *testing.T) {
	quoted := []Selection{{Bank: crypto.SHA1, PCRs: 1 << 10}, {Bank: crypto.SHA256, PCRs: 1<<7 | 1<<10}}
	plain := slices.Concat(make([]byte, 20+32), value)
	for name, c := range map[string]struct {
		file   string
		quoted []Selection
	}{
		"sysfs":              {fmt.Sprintf("%X\n", value), nil},
		"sysfs and a prompt": {fmt.Sprintf("$ cat pcr-sha256/10\n%X\n$ ", value), quoted},
		"grep of sysfs":      {fmt.Sprintf("tpm0/pcr-sha256/1:%064d\n\x1b[35mtpm0/pcr-sha256/10\x1b[m:%X\n", 0, value), nil},
		"one raw value":      {string(value), nil},
		"the quote's":        {string(plain), quoted},
		"in base64":          {base64.StdEncoding.EncodeToString(plain), quoted},
		"a line each":        {fmt.Sprintf("%040d\n%064d\n%x\n", 0, 0, value), quoted},
		"a whole bank":       {string(slices.Concat(make([]byte, 10*32), value, make([]byte, 13*32))), quoted[1:]},
	} {
		if values, err := ParseQuotedValues([]byte(c.file), c.quoted); err != nil || !bytes.Equal(values.Find(crypto.SHA256, 10), value) {
			t.Errorf("%s gives %v, %v", name, values, err)
		}
	}
	for _, file := range []string{string(plain[1:]), fmt.Sprintf("%xg\n", value)[1:], fmt.Sprintf("%x\n%x\n", value, value)} {
		if values, err := ParseQuotedValues([]byte(file), quoted); err == nil {
			t.Errorf("%q gives %v", file, values)
		}
	}
}
