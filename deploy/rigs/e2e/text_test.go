//go:build linux

package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

// wantHarmless fails if text could move a terminal's cursor, reorder a line or forge one.
func wantHarmless(t *testing.T, what, text string) {
	t.Helper()
	harmful := func(r rune) bool { return r != '\n' && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)) }
	for line := range strings.Lines(text) {
		if !utf8.ValidString(line) || strings.ContainsFunc(line, harmful) || strings.HasPrefix(line, "FORGED") {
			t.Errorf("%s has the line %q", what, line)
			return
		}
	}
}

func hostileText(t *testing.T, s *site) {
	printable := []string{
		`it's`, `"quoted"`, `back\slash\`, `'); DROP TABLE hosts; --`, `\'`, `\N`, `{h:String}`, `?`, `$1`, `@p`, `%s%n`, `*`, "`id`", `$(id)`,
		`<b>&`, `..`, `../outside`, `..\outside`, `a/b`, `é漢😀`, `root,uuid=,major=253,minor=0,minor_count=1,num_targets=1;`,
	}
	unprintable := []string{"a\nFORGED", "a\rb", "a\tb", "\x1b[2J\x1b]0;title\a", "a\x7f", "a\u009b2J", "a\xff\xfe", "a\xc3"}
	misleading := []string{"a\u202egnp.exe", "a\u2028b"}
	names := slices.Concat(printable, unprintable, misleading)

	// Names of devices and files can hold anything, and a weak cipher puts each into an anomaly.
	namer := s.enrolledMachine(t, "namer")
	var wantNames []string
	for i, name := range names {
		namer.measure(volume{name, i}.activate(crypt("aes-ecb"))...).measure(measurement("/"+name, "namer"))
		wantNames = append(wantNames, fmt.Sprintf("%X", name))
	}
	slices.Sort(wantNames)
	messages := []message{namer.quoted()}

	// The key of ../outside lies where that path would lead.
	machines := map[string]*machine{}
	for _, id := range names {
		m := newMachine(id)
		m.bootID, machines[id] = id, m
		if slices.Contains(printable, id) && id != "a/b" {
			writeFile(t, filepath.Join(s.keys, id+".pem"), m.pem())
		}
		messages = append(messages, m.measure(volume{"root", 0}.activate(crypt("aes-ecb"))...).quoted())
	}
	for _, id := range unprintable {
		messages = append(messages, batch("boot-namer", id, 1))
	}
	for _, id := range misleading {
		messages = append(messages, message{host: id, value: []byte(strings.Join(unprintable, " "))})
	}
	s.produce(t, messages...)
	s.settle(t)

	for view, column := range map[string]string{"devices": "name", "dm_targets": "name", "anomalies": "device"} {
		if got := s.texts(t, "hex("+column+")", view+" WHERE attested AND host = 'namer'")[namer.id]; !slices.Equal(got, wantNames) {
			t.Errorf("%s has the names %v, want %v", view, got, wantNames)
		}
	}
	hosts, alerts, rejected := s.hosts(t), s.alerts(t), s.consume(t, rejectedTopic)
	for _, id := range printable {
		if strings.ContainsAny(id, `/\`) {
			if got := hosts[id]; got.Records != 3 || got.AttestedRecords != 0 {
				t.Errorf("the id %q is a path, yet its host is %+v", id, got)
			}
		} else {
			hosts.wantAttested(t, id, 3)
		}
		if got := alerts[id].ofKind("weak_cipher"); len(got) != 1 || got[0].Host != id || got[0].BootID != id {
			t.Errorf("%q raised %+v", id, got)
		}
		if got := rows[struct{ Name string }](t, s, "SELECT name FROM devices WHERE host = {h:String} AND boot_id = {h:String}", "h="+id); len(got) != 1 {
			t.Errorf("the parameter %q selects %v", id, got)
		}
	}
	for _, id := range unprintable {
		if len(rejected[id]) != 1 {
			t.Errorf("the host id %q was not rejected", id)
		}
	}
	if got := len(rejected["boot-namer"]); got != len(unprintable) {
		t.Errorf("%d of %d unprintable boot ids were rejected", got, len(unprintable))
	}

	for _, question := range [][]string{
		{"SELECT * FROM devices WHERE host = 'namer'"}, {"SELECT * FROM measurements WHERE host = 'namer'"}, {"SELECT * FROM hosts"},
		{"recent-anomalies"}, {"changes", "host=namer"}, {"device-history", "host=namer", "name=" + unprintable[3]},
	} {
		for _, form := range []string{"--json=false", "--json"} {
			answer := s.query(t, append([]string{form}, question...)...)
			if strings.Count(answer, "\n") < 2 {
				t.Errorf("%q gives only %q", question, answer)
			}
			wantHarmless(t, question[0]+" "+form, answer)
		}
	}
	for _, records := range s.consume(t, anomaliesTopic) {
		for _, record := range records {
			wantHarmless(t, anomaliesTopic, string(record.Value))
		}
	}
	wantHarmless(t, "the processor's log", s.processor.log())
}
