package decode_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
)

func (h host) check(t *testing.T, log []byte, entries ...entry) {
	t.Helper()
	var b decode.Batch
	if err := b.Unmarshal(log); err != nil || len(b.Records) != len(entries) {
		t.Fatalf("%d records, want %d, error %v, in %q", len(b.Records), len(entries), err, log)
	}
	for i, r := range b.Records {
		e := entries[i]
		if r.PCR != e.pcr || r.Violation != e.violation || string(r.Template) != e.template ||
			!bytes.Equal(r.Digest, h.digest(e)) || !e.violation && !bytes.Equal(r.Data, h.data(e)) {
			t.Fatalf("record %d: data %q, want %q, in %q", i+1, r.Data, h.data(e), log)
		}
	}
}

// inPieces decodes a log that arrives size bytes at a time.
func inPieces(log []byte, size int) (all []decode.Record, err error) {
	for done, have := 0, 0; ; {
		var b decode.Batch
		if have = min(have+size, len(log)); have == len(log) {
			err = b.Unmarshal(log[done:])
			return append(all, b.Records...), err
		}
		n, err := b.UnmarshalPrefix(log[done:have])
		if all, done = append(all, b.Records...), done+n; err != nil {
			return all, err
		}
	}
}

func (h host) sample() []entry {
	violation, onZero := file("ima-sig", "/var/log/open"), file("ima-ng", "/etc/zero")
	violation.violation, onZero.pcr = true, 0
	zeroViolation, legacyViolation := onZero, file("ima", "/old")
	zeroViolation.violation, legacyViolation.violation = true, true
	return []entry{
		file("ima-ng", "boot_aggregate"), violation, buffer("dm_table_load", linearLoad), onZero, zeroViolation,
		file("ima", "/bin/sh"), legacyViolation, file("evm-sig", "/a\nb"), file("ima-sig", "/bin/ls"),
		{pcr: 63, template: "n-ng|iuid|d-ng", fields: []field{name("/x"), number(h.order, 1000), digestOf("")}},
		{pcr: 2, template: "ima-next", fields: []field{digestOf("y"), name("/y"), hexed("\x01\x02")}},
	}
}

func TestEveryLayoutFromAnyRecord(t *testing.T) {
	for _, h := range hosts {
		entries := h.sample()
		for _, write := range []func(...entry) []byte{h.binary, h.ascii} {
			for from := range entries {
				for to := from; to <= len(entries); to++ {
					h.check(t, write(entries[from:to]...), entries[from:to]...)
				}
			}
			log := write(entries...)
			for _, size := range []int{1, 7, 300} {
				got, err := inPieces(log, size)
				if err != nil {
					t.Fatal(err)
				}
				sameRecords(t, got, records(t, log))
			}
		}
	}
}

func TestDigestThatImitatesANarrowerLayout(t *testing.T) {
	h := hosts[1]
	log := h.binary(file("ima-ng", "/ground"))
	copy(log[24:], "\x08\x00\x00\x00abcdefgh")
	if got := records(t, log); len(got) != 1 || len(got[0].Digest) != 32 {
		t.Fatalf("%+v", got)
	}
}

var savedForms = map[string]func([]byte) []byte{
	"as written":       func(log []byte) []byte { return log },
	"CRLF":             func(log []byte) []byte { return bytes.ReplaceAll(log, []byte("\n"), []byte("\r\n")) },
	"no final newline": func(log []byte) []byte { return log[:len(log)-1] },
}

func TestAwkwardNames(t *testing.T) {
	imitation := strings.TrimSuffix(string(x86.ascii(file("ima", "/bin/true"))), "\n")
	names := []string{"/a\nb", "/a\n", "/a\n\n\n\n\n\n\n\n\n", "/a\r", "/a\r\nb", "/a\r\n", "\n", "/a\n\nb", "/a\t", "/a\n\t\n", "/\xff",
		"/a\n10", "/a\n" + strings.ReplaceAll(imitation, " ", "_") + "\n", "/old kernel", "/old ", "/old\n kernel"}
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		n := []byte("/")
		for range random.IntN(10) {
			n = append(n, "\n\n\r\r\t10a"[random.IntN(8)])
		}
		names = append(names, string(n))
	}
	var awkward []entry
	for _, n := range names {
		for _, template := range []string{"ima", "ima-ng", "ima-sig", "evm-sig"} {
			awkward = append(awkward, file(template, n))
		}
	}
	awkward = append(awkward, file("ima", "/a\n"+imitation), file("ima", "/a\n"+imitation+"\n"+imitation+"\n"),
		file("ima-sig", "/a\n"+imitation),
		entry{pcr: 10, template: "n-ng|d|iuid", fields: []field{name("/a\n10"), hexed(strings.Repeat("x", 20)), number(x86.order, 0)}})
	plain := file("ima-ng", "/plain")
	for _, e := range awkward {
		for _, entries := range [][]entry{{e}, {plain, plain, e, plain}, {plain, plain, e}} {
			log := x86.ascii(entries...)
			for _, save := range savedForms {
				x86.check(t, save(log), entries...)
			}
			got, err := inPieces(log, 13)
			if err != nil {
				t.Fatal(err)
			}
			sameRecords(t, got, records(t, log))
		}
		// A violation has no digest to go by, but it must still be one record.
		if e.violation = true; !strings.Contains(e.fields[1].text, " ") && e.template != "n-ng|d|iuid" {
			x86.check(t, x86.ascii(plain, e, plain), plain, e, plain)
		}
	}
}

func TestCapturesAsPeopleSaveThem(t *testing.T) {
	replace := func(pattern, with string) func([]byte) []byte {
		return func(log []byte) []byte { return regexp.MustCompile(pattern).ReplaceAll(log, []byte(with)) }
	}
	forms := []func([]byte) []byte{
		savedForms["CRLF"], savedForms["no final newline"], replace(` +\n`, "\n"), replace(` *\n`, "\r\n"),
		replace(`(?m)^1\d `, "\n \r\n$0"), replace(`(?m)^1\d `, "\t$0"), replace(`\n`, "  \n"),
		func(log []byte) []byte {
			return regexp.MustCompile(`[ :][a-f]*[0-9][0-9a-f]{30,}`).ReplaceAllFunc(log, bytes.ToUpper)
		},
	}
	for _, name := range []string{"tcb-mixed-6.12", "per-rule-templates-6.1", "template-custom-6.12", "template-evm-sig-6.12", "template-ima-6.1"} {
		capture := fixture.Named(name)
		for i, save := range forms {
			t.Run(fmt.Sprint(name, "/", i), func(t *testing.T) {
				sameRecords(t, records(t, save(capture.Read(t, "ascii_runtime_measurements"))), records(t, capture.Log(t)))
			})
		}
	}
}

func TestEditedRecordDecodesAndLeavesOthersAlone(t *testing.T) {
	for _, h := range []host{x86, hosts[4]} {
		entries := []entry{file("ima-ng", "/edit0"), buffer("dm_table_load", linearLoad), file("ima", "/edit1"), file("ima-sig", "/edit2\nx"), file("ima-ng", "/edit3")}
		for _, write := range []func(...entry) []byte{h.binary, h.ascii} {
			for edited, target := range []string{"edit0", "dm_table", "edit1", "edit2", "edit3"} {
				got := records(t, bytes.Replace(write(entries...), []byte(target), []byte("X"+target[1:]), 1))
				if len(got) != len(entries) {
					t.Fatalf("%d records", len(got))
				}
				for i, r := range got {
					if intact(r) == (i == edited) {
						t.Errorf("with record %d edited, record %d intact: %v", edited+1, i+1, intact(r))
					}
				}
			}
		}
	}
}

func TestForgedRecordDoesNotDecideByteOrder(t *testing.T) {
	e := file("ima-ng", "/a")
	for _, pair := range [][2]host{{x86, hosts[4]}, {hosts[4], x86}} {
		for i, r := range records(t, append(pair[0].ascii(e), pair[1].ascii(e, e, e, e, e)...)) {
			if !intact(r) {
				t.Errorf("record %d does not match its digest", i+1)
			}
		}
	}
}

func TestEditedPayloadWithoutFinalNewline(t *testing.T) {
	log := bytes.Replace(bytes.TrimSpace(x86.ascii(buffer("dm_table_load", linearLoad))), []byte("373a30"), []byte("373a31"), 1)
	if got := records(t, log); len(got) != 1 || intact(got[0]) {
		t.Fatalf("%+v", got)
	}
}

func TestLogCutAnywhere(t *testing.T) {
	entries := []entry{file("ima-ng", "/bin/sh"), buffer("dm_table_load", linearLoad), file("ima", "/bin/ls"), file("ima-ng", "/bin/cat")}
	for _, write := range []func(...entry) []byte{x86.binary, hosts[5].binary, x86.ascii} {
		log := write(entries...)
		for whole := 1; whole < len(entries); whole++ {
			start := len(write(entries[:whole]...))
			for cut := start + 1; cut < len(write(entries[:whole+1]...))-1; cut++ {
				var b decode.Batch
				var e *decode.Error
				if err := b.Unmarshal(log[:cut]); !errors.As(err, &e) || e.Record != whole+1 || e.Offset != start ||
					len(b.Records) != whole || !strings.Contains(e.Reason, "truncated") {
					t.Fatalf("%q: %d records, error %v", log[start:cut], len(b.Records), err)
				}
			}
		}
	}
}

func TestBadRecords(t *testing.T) {
	good := file("ima-ng", "/a")
	large := buffer("large", strings.Repeat("x", decode.MaxRecordSize))
	unknown := entry{pcr: 10, template: "ima-next", fields: []field{digestOf(""), number(x86.order, 7)}}
	highPCR := good
	highPCR.pcr = 64
	for _, c := range []struct {
		first, second []byte
		want          string
	}{
		{x86.binary(good), x86.binary(large)[:60], "record 2 (offset 89): the record is larger than the limit"},
		{x86.binary(good), x86.binary(highPCR), "no PCR index"},
		{x86.binary(good), make([]byte, 500), "no template name"},
		{x86.ascii(good), x86.ascii(large), "larger than the limit"},
		{x86.ascii(good), x86.ascii(highPCR), "PCR 64"},
		{x86.ascii(good), x86.ascii(unknown), `template "ima-next" is unknown`},
		{x86.ascii(good), []byte("hello\x1b\n"), `record 2 (line 2, offset 126): not an IMA record: want a PCR, a hex digest and a template name, found "hello\x1b"`},
		{x86.ascii(good), bytes.Replace(x86.ascii(good), []byte("sha256:"), []byte("sha256:z"), 1), `do not fit template "ima-ng"`},
	} {
		var b decode.Batch
		if err := b.Unmarshal(slices.Concat(c.first, c.second)); err == nil || !strings.Contains(err.Error(), c.want) || len(b.Records) != 1 {
			t.Errorf("%d records, error %v, want %s", len(b.Records), err, c.want)
		}
	}
	x86.check(t, x86.binary(unknown), unknown)
	largest := buffer("large", strings.Repeat("x", decode.MaxRecordSize-58))
	for _, h := range []host{x86, hosts[7]} {
		h.check(t, h.binary(largest), largest)
		h.check(t, savedForms["CRLF"](h.ascii(largest)), largest)
	}
}

func TestPublicLogs(t *testing.T) {
	type counts struct{ records, violations, mismatches, events int }
	for file, want := range map[string]counts{
		"keylime-dm-vectors.log": {15, 0, 0, 15}, "keylime-dm-verity.log": {2, 0, 0, 2}, "keylime-templates.log": {6, 0, 0, 0},
		"keylime-tests-rhel-buffers.log": {5, 0, 0, 1}, "ibmtss-bank-sha1.bin": {362, 0, 0, 0}, "ibmtss-bank-sha256.bin": {362, 0, 0, 0},
		"ibmtss-bank-sha384.bin": {362, 0, 0, 0}, "ibmtss-bank-sha512.bin": {362, 0, 0, 0}, "ibmtss-all-templates.bin": {17, 1, 0, 0},
		"ibmacs-ima-sig.bin": {1083, 0, 1, 0}, "embrave-ima-ng.log": {922, 0, 0, 0}, "embrave-ima-ng.bin": {922, 0, 0, 0},
		"isecl-violations-trimmed.log": {101, 2, 0, 0}, "kunpengsecl-legacy-ima.log": {5566, 14, 0, 0}, "evmutils-boot.log": {3, 0, 0, 0},
		"evmutils-boot-pcrs-8-9.log": {1, 0, 0, 0}, "ccapi-sha384-index2.log": {1, 0, 0, 0}, "imadoc-sigv2-fsverity.log": {1, 0, 0, 0},
	} {
		var got counts
		for _, r := range records(t, fixture.Public(t, file)) {
			if got.records++; r.Violation {
				got.violations++
			} else if !intact(r) {
				got.mismatches++
			}
			if c := content(r); c.DM {
				got.events++
				event(t, string(c.Name), string(c.Buffer))
			}
		}
		if got != want {
			t.Errorf("%s: %+v, want %+v", file, got, want)
		}
	}
	sameRecords(t, records(t, fixture.Public(t, "embrave-ima-ng.log")), records(t, fixture.Public(t, "embrave-ima-ng.bin")))
}
