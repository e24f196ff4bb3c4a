package inventory

import (
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"
)

const (
	ek      = "00112233445566778899aabbccddeeff0123456789abcdef0123456789abcdef"
	clean   = "host,ek,env,site\nweb-1," + ek + ",prod,Zürich\n007,,no,\"a, \"\"b\"\"\"\n"
	asClean = `007 map[env:no site:a, "b"] | web-1 map[env:prod site:Zürich] ` + ek
)

func describe(inv *Inventory) string {
	var hosts []string
	for id := range inv.Hosts() {
		entry, _ := inv.Lookup(id)
		text := fmt.Sprint(id, " ", entry.Labels)
		if entry.EK != (Fingerprint{}) {
			text += fmt.Sprintf(" %x", entry.EK)
		}
		hosts = append(hosts, text)
	}
	return strings.Join(hosts, " | ")
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryWayOfSavingGivesTheSameHosts(t *testing.T) {
	const tabs = "host\tek\tenv\tsite\r\nweb-1\t" + ek + "\tprod\tZürich\r\n007\t\tno\ta, \"b\"\r\n"
	var pairs []string
	for pair := range slices.Chunk([]byte(strings.ToUpper(ek)), 2) {
		pairs = append(pairs, string(pair))
	}
	for name, text := range map[string]string{
		"clean":            clean,
		"BOM and CRLF":     "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"old Mac":          strings.ReplaceAll(clean, "\n", "\r"),
		"no last newline":  strings.TrimSpace(clean),
		"Unicode text":     inUTF16("\ufeff"+tabs, binary.LittleEndian),
		"UTF-16, no mark":  inUTF16(clean, binary.BigEndian),
		"sep line":         "sep=|\nhost|ek|env|site\nweb-1|" + ek + "|prod|Zürich\n007||no|a, \"b\"\n",
		"title and blanks": "Hosts, by site;;;;\nExported: today\nHost;;;;\n;;;;\nHost;EK;Env;SITE;\n\nweb-1;" + ek + ";prod;Zürich;\n;;;;\n007;;no;\"a, \"\"b\"\"\";\n;;;;\n",
		"spaces":           " Site , \"HOST\" ,env,ek\n Zürich\u00a0, web-1\u200b ,prod , " + strings.Join(pairs, ":") + "\n \"a, \"\"b\"\"\" ,007,no\n",
		"PowerShell":       "#TYPE Selected.Host\n" + clean + "# web-2,,prod\n",
		"row numbers":      ",host,ek,env,site\n0,web-1,'" + ek + ",prod,Zürich\n1,=\"007\",,no,\"a, \"\"b\"\"\"\n",
		"from a page":      "```csv\n" + clean + "```\n",
		"joined":           clean + "\ufeff" + clean,
		"YAML list":        "# hosts\n- {Host: web-1, ek: 'SHA256:" + ek + "', env: prod, site: Zürich}\n- host: 007\n  ek:\n  env: no\n  site: a, \"b\"\n",
		"YAML mapping":     "web-1: {ek: " + ek + ", labels: {env: prod, site: Zürich}}\n007:\n  env: no\n  site: a, \"b\"\n",
		"YAML anchors":     "version: 1\nall: &all {env: prod, site: Zürich}\nhosts:\n  web-1: {<<: *all, ek: " + ek + "}\n  007: {<<: *all, env: no, site: 'a, \"b\"'}\n",
	} {
		if inv, err := Parse([]byte(text)); err != nil || describe(inv) != asClean {
			t.Errorf("%s: %v\n got: %s\nwant: %s", name, err, describe(inv), asClean)
		}
	}
	for _, text := range []string{"Host\nb\na\n", "hosts: [a, b]", "a:\nb:\n", "- a\n---\n- b\n"} {
		if inv, err := Parse([]byte(text)); err != nil || describe(inv) != "a map[] | b map[]" {
			t.Errorf("%q: %v: %s", text, err, describe(inv))
		}
	}
}

func TestAMistakeIsNamedWithItsLine(t *testing.T) {
	var wide []string
	for i := range maxLabels + 1 {
		wide = append(wide, fmt.Sprint("c", i))
	}
	for text, want := range map[string]string{
		"hostname,env\na,prod\n":                `name a column "host"`,
		"\n\n":                                  `name a column "host"`,
		"PK\x03\x04":                            "workbook",
		"host,site\na,b\nb,Z\xfcrich\n":         "line 3: it is not UTF-8",
		"host,env,ENV\n":                        `line 1: the column "env" is given twice`,
		"host,env\n\n,prod\n":                   "line 3: the host is missing",
		"host,note\na,\"x\ny\"\nb,x,y\n":        "line 4: column 3 has no name",
		"host,env\na;prod\n":                    "line 2: \"a;prod\" is not separated as the header is",
		"host,env\na,\"prod\nb,test\n":          "line 2: a quotation mark is never closed",
		"host,env\na,\"prod\nb,\"test\"\n":      "line 2: \"test\\\"\" follows a closing",
		"host,env\na,prod\nb,x\na,test\n":       `line 4: the host "a" is also on line 2`,
		"host,ek\nb," + ek + "\na," + ek:        `line 3: the host "a" has the ek of "b" on line 2`,
		"host;ek\na;1,12233E+61\n":              "line 2: the ek is \"1,12233E+61\": a spreadsheet has turned it into a number",
		"host\n1.23457E+11\n":                   "line 2: the host is \"1.23457E+11\": a spreadsheet",
		"host,ek\na," + ek[2:]:                  "line 2: the ek",
		"host,ek\na," + strings.Repeat("0", 64): "line 2: the ek is all zeros",
		"host,env\n#N/A,prod\n":                 "line 2: \"host\" is a spreadsheet's error",
		"host,env\na,#REF!\n":                   "line 2: \"env\" is a spreadsheet's error",
		"host\na\x1bb\n":                        "line 2: the host \"a\\x1bb\" holds a control character",
		"host\n" + strings.Repeat("a", 256):     "longer than 255",
		"hosts:\n- host: a\n  env: [x, y]\n":    `line 3: "env" must have a single value`,
		"- host: a\n  env: x\n  ENV: y\n":       `line 3: "env" is given twice`,
		"- env: prod\n":                         "line 1: the host is missing",
		"hosts: [a]\ndefaults: {env: prod}\n":   `line 2: only "version: 1"`,
		"a: &a {<<: *a}\n":                      "line 1: a host may have",
		"hosts:\n- a\n- {b\n":                   "nor valid YAML: line",
		"host," + strings.Join(wide, ",") + "\na" + strings.Repeat(",x", len(wide)): "line 2: there are more than 64 labels",
	} {
		if inv, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gave %s, %v; want %s", text, describe(inv), err, want)
		}
	}
}

func TestWhatTheStandardLibraryWritesIsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var file bytes.Buffer
		w := csv.NewWriter(&file)
		w.Comma, w.UseCRLF = rapid.SampledFrom([]rune(separators)).Draw(t, "separator"), rapid.Bool().Draw(t, "CRLF")
		values := rapid.SliceOf(rapid.StringMatching(`([a",;é]([a",;\t\n ]{0,5}[a",;])?)?`)).Draw(t, "values")
		rows := [][]string{{"note", "host"}}
		for i, value := range values {
			rows = append(rows, []string{value, fmt.Sprint("h", i)})
		}
		if err := w.WriteAll(rows); err != nil {
			t.Fatal(err)
		}
		inv, err := Parse(file.Bytes())
		if err != nil || inv.Len() != len(values) {
			t.Fatalf("%d hosts, %v", inv.Len(), err)
		}
		for i, value := range values {
			if entry, _ := inv.Lookup(fmt.Sprint("h", i)); entry.Labels["note"] != value {
				t.Fatalf("read %q for %q", entry.Labels["note"], value)
			}
		}
	})
}

// largeFleet gives every host a fingerprint, and a set of labels of its own.
func largeFleet(hosts int) []byte {
	file := []byte("host,ek,env,rack,serial\n")
	for i := range hosts {
		file = fmt.Appendf(file, "host-%06d.example.org,%064x,prod,r%d,SN%08d\n", i, i+1, i%40, i)
	}
	return file
}

func TestLookupsBeyondTheSharedSets(t *testing.T) {
	inv, err := Parse(largeFleet(2 * maxSharedSets))
	if err != nil {
		t.Fatal(err)
	}
	for _, i := range []int{0, maxSharedSets - 1, maxSharedSets, 2*maxSharedSets - 1} {
		id := fmt.Sprintf("host-%06d.example.org", i)
		entry, listed := inv.Lookup(id)
		want := map[string]string{"env": "prod", "rack": fmt.Sprint("r", i%40), "serial": fmt.Sprintf("SN%08d", i)}
		if !listed || !maps.Equal(entry.Labels, want) || inv.OwnerOf(entry.EK) != id {
			t.Errorf("%s: %v, owned by %q", id, entry, inv.OwnerOf(entry.EK))
		}
	}
	if _, listed := inv.Lookup("host"); listed || inv.OwnerOf(Fingerprint{}) != "" {
		t.Error("found what is not listed")
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(clean))
	f.Add([]byte("hosts:\n  a: &a {env: x}\n  b: {<<: [*a], labels: {k: v}}\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		inv, _ := Parse(data)
		for id := range inv.Hosts() {
			if _, listed := inv.Lookup(id); !listed || checkHostID(id) != nil {
				t.Errorf("the host %q", id)
			}
		}
	})
}

func BenchmarkParse(b *testing.B) {
	const hosts = 100_000
	file := largeFleet(hosts)
	var before, after runtime.MemStats
	var inv *Inventory
	runtime.GC()
	runtime.ReadMemStats(&before)
	for b.Loop() {
		inv, _ = Parse(file)
	}
	runtime.GC()
	runtime.ReadMemStats(&after)
	b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/float64(inv.Len()), "kept-B/host")
	runtime.KeepAlive(file)
}
