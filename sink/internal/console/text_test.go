package console

import (
	"os/exec"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestAShellGetsAHostsNameBackWhole(t *testing.T) {
	bash := fixture.Tool(t, "bash")
	for _, name := range []string{"web-1", "-x", "a b", "it's", "$(echo x)`echo y`", `a\'b`, "*", "~", "!!", "a\u202eb", "\xff\n1", "é"} {
		word := shellWord(name)
		if got, err := exec.Command(bash, "-c", "printf '%s|' "+word).Output(); err != nil || string(got) != name+"|" || visible(word) != word {
			t.Errorf("%q is written as %q, and read as %q: %v", name, word, got, err)
		}
	}
}

func TestHiddenCharactersAreSpeltOut(t *testing.T) {
	if got, want := visible("é\ufffd \u202e\u200b\x00\xff\n"), "é\ufffd "+`\u202e\u200b\x00\xff\n`; got != want {
		t.Errorf("%s, want %s", got, want)
	}
}

func TestAHostCannotWriteTheAdvice(t *testing.T) {
	what, advice := splitMessage(`Device "a\". Run rm. " is weak. Fix it. Soon.`)
	if what != `Device "a\". Run rm. " is weak.` || advice != "Fix it. Soon." {
		t.Errorf("%s | %s", what, advice)
	}
}
