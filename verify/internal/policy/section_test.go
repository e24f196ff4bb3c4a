package policy

import (
	"io"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func TestLabelsSelectHosts(t *testing.T) {
	p := mustParse(t, "version: 1\nrules:\n- {name: r, hosts: web-*, labels: {Env: [prod, stage], tier: {not: lab}}, forbid: load}")
	for _, c := range []struct {
		host Host
		want int
	}{
		{Host{"web-1", map[string]string{"env": "prod"}}, 1},
		{Host{"web-1", map[string]string{"env": "prod", "tier": "lab"}}, 0},
		{Host{"web-1", map[string]string{"env": "dev"}}, 0},
		{Host{"db-1", map[string]string{"env": "prod"}}, 0},
		{Host{ID: "web-1"}, 0},
	} {
		if got := len(p.For(c.host).rules); got != c.want {
			t.Errorf("%v has %d rules", c.host, got)
		}
	}
	if got := p.LabelNames(); !slices.Equal(got, []string{"env", "tier"}) {
		t.Errorf("the labels are %v", got)
	}
}

func TestSectionsNameFiles(t *testing.T) {
	files := fstest.MapFS{"a": {Data: []byte("one")}}
	var read string
	parse := func(rules string) (*Policy, error) {
		open := func(name string) (io.ReadCloser, error) { return files.Open(name) }
		return ParseWith([]byte("version: 1\nextra:\n"+rules), open, Section{"extra", func(r *Reader, n *Node) {
			r.Rules(n, "extra", []string{"list"}, func(_ RuleHead, f map[string]*Node) {
				r.SmallFile(f["list"], "list", func(data []byte) error { read = string(data); return nil })
			})
		}})
	}
	first, err := parse("- {name: r, hosts: x, list: a}")
	if err != nil || read != "one" || !first.SelectsHosts() {
		t.Fatalf("read %q: %v", read, err)
	}
	files["a"].Data = []byte("two")
	if second, _ := parse("- {name: r, hosts: x, list: a}"); second.Fingerprint() == first.Fingerprint() {
		t.Error("a changed file leaves the fingerprint as it was")
	}
	for rules, want := range map[string]string{
		"- {name: r,\n   list: b}": "line 4: list: open b",
		"- {name: r, lsit: a}":     `line 3: unknown key "lsit": did you mean "list"?`,
		"- {name: r}\n- {name: r}": "line 4: rule \"r\" is already defined on line 3",
		"- {list: a}":              "line 3: a rule needs a name",
		"- {name: r, labels: x}":   "line 3: labels",
	} {
		if _, err := parse(rules); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", rules, err, want)
		}
	}
}
