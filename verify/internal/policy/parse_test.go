package policy

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

func expectError(t *testing.T, text, want string) {
	t.Helper()
	if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%.200q: got %v, want %q", text, err, want)
	}
}

func TestGoldenVersion1(t *testing.T) {
	p := mustParse(t, sample(t, "golden-v1.yaml"))
	image := verityWith(strings.Repeat("0", 62)+"12", "")
	short := cryptWith("aes-xts-plain64", 32, 1, 0, 0)
	lost := eventOf(decode.Resume, "d")
	lost.Lost = device.Verity
	for i, c := range []struct {
		host  string
		event *Event
		want  string
	}{
		{"web-1", loadOf(t, "root", image), ""},
		{"web-1", loadOf(t, "root", strings.Replace(image, "once=n", "once=y", 1)), ""},
		{"db-1", loadOf(t, "root", verityWith("12", "")), "root-image/critical"},
		{"db-x", loadOf(t, "root", verityWith("12", "")), ""},
		{"web-1", eventOf(decode.Clear, "root"), "root-image/critical"},
		{"h", loadOf(t, "d", short), "weak_cipher/critical"},
		{"lab-1", loadOf(t, "d", short), ""},
		{"h", loadOf(t, "scratch", short), ""},
		{"h", withUUID(loadOf(t, "scratch", short), "u"), "weak_cipher/critical"},
		{"h", withUUID(loadOf(t, "d", cryptWith("aes-cbc-essiv:sha256", 16, 1, 0, 0)), "CRYPT-LUKS2-1"), "luks/high"},
		{"h", lost, "protection_removed/high"},
		{"h", loadOf(t, "pool", nameless, row("inlinecrypt", "key_type=wrapped")), ""},
		{"h", loadOf(t, "pool", row("inlinecrypt", "key_type=raw")), "pool/high"},
		{"h", loadOf(t, "image-1", plainRow), "no-loop-images/warning"},
	} {
		expect(t, fmt.Sprint(i), p.ForHost(c.host).Event(c.event, nil), c.want)
	}
	findings, _ := p.ForHost("web-1").State([]device.View{viewOf(t, "odd*", 0, plainRow), viewOf(t, "odd1", 1, plainRow)}, 30*time.Second, nil)
	expect(t, "state", findings, "root-image/critical", "data-encrypted/high")
}

func TestErrorsNameTheLineAndTheFix(t *testing.T) {
	const rule = "version: 1\nrules:\n  - name: r\n    "
	for text, want := range map[string]string{
		"":                           "empty",
		"# nothing\n":                "empty",
		"```yaml\nversion: 1\n```":   "line 1 is a Markdown fence",
		"version:\u00a01\nrules: []": "line 1 has a no-break",
		rule + "required: true\n    devices: root\u200b": "line 5: devices has a no-break or zero-width space",
		"rules: []":                                            `must state "version: 1"`,
		"version: 2\nfuture: 1":                                "line 1: policy version 2 is unknown",
		"version: 1\nrule: []":                                 `line 2: unknown key "rule": did you mean "rules"?`,
		"version: 1\n---\nx: 1":                                "second YAML document",
		"version: 1\nbuiltin:\n  weak_ciphers: off":            `line 3: unknown key "weak_ciphers": did you mean "weak_cipher"?`,
		"version: 1\nbuiltin:\n  degraded: {min_key_bits: 1}":  `line 3: unknown key "min_key_bits"`,
		"version: 1\nbuiltin:\n  degraded: {exempt: [{}]}":     "needs hosts, devices or both",
		"version: 1\nrules:\n\t- name: r":                      "line 3 is indented with a tab",
		"version: 1\nrules:\n  - required: true":               "line 3: a rule needs a name",
		"version: 1 # caf\xe9":                                 "line 1: byte 0xe9 is not UTF-8",
		rule + "requird: true":                                 `line 4: unknown key "requird": did you mean "required"?`,
		rule + "required: true\n    required: false":           `line 5: key "required" is already given on line 4`,
		rule + "required: true\n  - {name: r, required: true}": `line 5: rule "r" is already defined on line 3`,
		rule + "required: maybe":                               "must be true or false",
		rule + "required: true\n    grace: 5":                  "must be a duration",
		rule + "required: true\n    hosts:":                    "line 5: hosts has no value",
		rule + "required: true\n    hosts: *.example.com":      "in quotes",
		rule + "required: true\n    hosts: !web-1 x":           "{not: VALUE}",
		rule + "required: true\n    devices: “root”":           "typographic quotes",
		rule + "required: true\n    devices: {names: a}":       `did you mean "name"?`,
		rule + "required: true\n    severity: warn":            `did you mean "warning"?`,
		rule + "forbid: load\n    devices: /dev/mapper/*":      `line 5: "/dev/mapper/*" is a path`,
		rule + "forbid: load\n    devices: {name: [a, vg/b]}":  `"vg/b" is a path`,
		rule + "devices: root":                                 "checks nothing",
		rule + "root_digest: aa":                               "put it under targets",
		rule + "forbid: [relaod]":                              `did you mean "reload"?`,
		rule + "forbid: remove\n    devices: {type: crypt}":    "by name or uuid alone",
		rule + "targets:\n      root_digets: aa":               `line 5: unknown attribute "root_digets": did you mean "root_digest"?`,
		rule + "targets: {cipher: aes}":                        `did you mean "cipher_`,
		rule + "targets: {quantum_safety_level: 3}":            "extra_attributes",
		rule + "targets: {type: verty}":                        `did you mean "verity"?`,
		rule + "targets: {type: thin}":                         "does not name thin targets",
		rule + "targets: {type: crypt, root_digest: aa}":       "for verity targets, not for crypt",
		rule + "targets: {root_digest: 'sha256:aa'}":           "hex digits",
		rule + "targets: {root_digest: []}":                    "empty list",
		rule + "targets: {root_digest: {min: 1}}":              "is not a number",
		rule + "targets: {key_size: {min: 2, max: 1}}":         "min is above max",
		rule + "targets: {key_size: big}":                      "whole number",
		rule + "targets: {key_size: {minimum: 1}}":             `unknown key "minimum"`,
		rule + "targets: {verity_mode: {not: {unset: true}}}":  "on its own",
		rule + "targets: {verity_mode: ignore_coruption}":      `did you mean "ignore_corruption"?`,
		rule + "targets: {cipher_string: {pattern: 'a)|(b'}}":  "line 4: cannot run the pattern",
	} {
		expectError(t, text, want)
	}
}

func TestMergeKeys(t *testing.T) {
	j := mustParse(t, "version: 1\nrules:\n- &a {name: a, devices: x, forbid: remove}\n- {<<: *a, name: b, severity: info}").ForHost("h")
	expect(t, "merged", j.Event(eventOf(decode.Remove, "x"), nil), "a/high", "b/info")
}

func TestLimits(t *testing.T) {
	bomb := "version: 1\nlists:\n  a0: &a0 [x, x]\n"
	for i := 1; i < 25; i++ {
		bomb += fmt.Sprintf("  a%d: &a%[1]d [*a%d, *a%[2]d, *a%[2]d, *a%[2]d]\n", i, i-1)
	}
	expectError(t, bomb, "counting each use of an alias")
	expectError(t, "version: 1\nlists: [&a "+strings.Repeat("x", 1<<20)+strings.Repeat(", *a", 100)+"]", "counting each use of an alias")
	expectError(t, "version: 1\nlists: &a [*a]", "alias holds itself")
	expectError(t, `{"a":`+strings.Repeat("[", 5000)+strings.Repeat("]", 5000)+"}", "nested more than")
	expectError(t, "version: 1\n#"+strings.Repeat("x", maxYAMLSize), "at most 2 MiB")
	expectError(t, strings.Repeat("\x00", MaxSize+1), "at most 64 MiB")
	expectError(t, "version: 1\nrules: ["+strings.Repeat("{},", maxRules+1)+"]", "at most 10000 rules")
	expectError(t, "version: 1\nrules: [{name: r, required: true, hosts: {pattern: '"+strings.Repeat("x{1000}", 300)+"'}}]", "too large together")
	expectError(t, "version: 1\nrules: [{name: r, required: true, hosts: {pattern: '(?i)"+strings.Repeat(`[B-\x{1E942}]`, 1000)+"'}}]", "too large together")
}

func asUTF16(text string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, text := range []string{sample(t, "golden-v1.yaml") + "# café 💾\n", sample(t, "keylime.json")} {
		want := mustParse(t, text).Fingerprint()
		crlf := strings.ReplaceAll(text, "\n", "\r\n")
		for name, saved := range map[string]string{
			"CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "BOM": "\ufeff" + crlf, "Ctrl-Z": crlf + "\x1a",
			"UTF-16LE": asUTF16("\ufeff"+crlf, binary.LittleEndian), "UTF-16BE": asUTF16("\ufeff"+text, binary.BigEndian),
			"UTF-16LE bare": asUTF16(text, binary.LittleEndian), "UTF-16BE bare": asUTF16(text, binary.BigEndian),
		} {
			if mustParse(t, saved).Fingerprint() != want {
				t.Errorf("%s reads as another policy", name)
			}
		}
		if mustParse(t, strings.Replace(text, "root", "boot", 1)).Fingerprint() == want {
			t.Error("an edit kept the fingerprint")
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, file := range []string{"golden-v1.yaml", "fleet.yaml", "keylime.json"} {
		f.Add([]byte(sample(f, file)))
	}
	f.Add([]byte(`{"digests": {"a": ["b"]}, "ima": {"dm_policy": {"match_on": "uuid", "rules": {}}}}`))
	f.Add([]byte("version: 1\nrules:\n- &a {name: a, devices: !!binary /w==, forbid: remove}\n- {<<: [*a], name: b}"))
	f.Add([]byte(asUTF16("\ufeffversion: 1", binary.LittleEndian)))
	events := append(cleanLoads(f), loadOf(f, "pool", wideStripe(), nameless), asReload(loadOf(f, "root", nullRow)),
		renameOf(f, "root", "data", xtsRow), asIncomplete(eventOf(decode.Resume, "r")), eventOf(decode.Remove, "root"))
	devices := []device.View{viewOf(f, "root", 0, linearOn("253:1")), viewOf(f, "data", 1, xtsRow), removed(viewOf(f, "r", 1, nameless))}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := Parse(data)
		if err != nil {
			return
		}
		j := p.ForHost("web-1")
		findings := j.Recheck(devices, stateOf(j, devices...))
		for _, e := range events {
			findings = j.Event(e, findings)
		}
		for _, finding := range findings {
			if !strings.Contains(" info warning high critical ", " "+finding.Severity+" ") || strings.Contains(finding.Message, "\n") {
				t.Errorf("badly formed finding %+v", finding)
			}
		}
	})
}

// FuzzLearn holds that any device name survives the trip through YAML.
func FuzzLearn(f *testing.F) {
	for _, name := range []string{"root", "null", "~", "0012", "a*", "a: b", "#x", "\xff\n", "é💾", "<<", "- a", "“a”", "!a", " ", "\x7f\u0085"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if name == "" {
			t.Skip("the kernel has no such name")
		}
		l := NewLearner()
		l.Policy().ForHost("").Event(loadOf(t, name, nullRow), nil)
		text, err := l.Write([]device.View{viewOf(t, name, 0, nullRow)})
		if err != nil {
			t.Fatal(err)
		}
		j := mustParse(t, string(text)).ForHost("h")
		if own, other := j.Event(loadOf(t, name, nullRow), nil), j.Event(loadOf(t, name, xtsRow), nil); len(own) != 0 || len(other) != 1 {
			t.Errorf("own table: %v; other table: %v\n%s", own, other, text)
		}
		expect(t, "longer name", j.Event(loadOf(t, name+"x", nullRow), nil), "weak_cipher/critical")
	})
}
