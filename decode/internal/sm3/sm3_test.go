package sm3

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
)

func TestExamplesOfTheStandard(t *testing.T) {
	for text, want := range map[string]string{
		"abc":                      "66c7f0f462eeedd9d1f2d46bdc10e4e24167c4875cf2f7a2297da02b8f4ba8e0",
		strings.Repeat("abcd", 16): "debe9ff92275b8a138604889c18e5a4d6fdb70e5387e5765293dcba39c0c5732",
	} {
		if got := fmt.Sprintf("%x", Sum([]byte(text))); got != want {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

// The wanted value is the SHA-256 of what OpenSSL gives for the same 300 inputs.
func TestEveryLengthOfPadding(t *testing.T) {
	var data []byte
	all := sha256.New()
	for i := range 300 {
		digest := Sum(data)
		all.Write(digest[:])
		data = append(data, byte(i%251))
	}
	if got := fmt.Sprintf("%x", all.Sum(nil)); got != "3e4a15c7a8efcdbe31d5672542cae625fd51291ef84be51d1dd378730f9b4d74" {
		t.Errorf("got %s", got)
	}
}
