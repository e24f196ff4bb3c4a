package decode_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
)

var labels = []string{"ima-buf", "ima-sig", "ima-ng", "ima-sigv2", "ima-modsig", "evm-sig", "ima", "ima-next", "n-ng", "buf",
	"d-ng|n-ng|sig", "d-ng|n-ng|buf", "n-ng|d-ng|buf", "buf|buf|buf", "buf|sig|n-ng", "n|n|n", "d|d|d", "iuid|igid|imode", "d-ng|xattrnames|xattrvalues"}

func relabelled(data []byte, label string) decode.Content {
	return content(decode.Record{Template: []byte(label), Data: data})
}

func TestNoLabelHidesAnEvent(t *testing.T) {
	logged := records(t, fixture.Named("lifecycle-6.12").Log(t))
	logged = append(logged, records(t, fixture.Named("per-rule-templates-6.12").Log(t))...)
	logged = append(logged, records(t, fixture.Named("template-ima-6.1").Log(t))...)
	for _, r := range logged {
		want := content(r)
		for _, label := range labels {
			got := relabelled(r.Data, label)
			if got.DM != want.DM || got.Legacy != want.Legacy || !bytes.Equal(got.Digest, want.Digest) ||
				(want.DM || string(want.Name) == "boot_aggregate") && (!bytes.Equal(got.Name, want.Name) || !bytes.Equal(got.Buffer, want.Buffer)) {
				t.Fatalf("%q as %s: %+v", want.Name, label, got)
			}
		}
	}
}

func TestEventInAnyFieldOrder(t *testing.T) {
	for _, payload := range []string{linearLoad, "not a payload"} {
		f := buffer("dm_table_load", payload).fields
		for _, h := range []host{x86, hosts[4]} {
			for _, fields := range [][]field{f, {f[2], f[1], f[0]}, {f[1], f[2], f[0]}, {f[0], {}, f[2], {}, f[1]}, {f[0], f[1], f[1], f[2], f[0]}} {
				for _, label := range labels {
					c := relabelled(h.data(entry{fields: fields}), label)
					if !c.DM || string(c.Name) != "dm_table_load" || string(c.Buffer) != payload ||
						string(c.Algorithm) != "sha256" || !bytes.Equal(c.Digest, sum(32, c.Buffer)) {
						t.Fatalf("%q as %s: %+v", fields, label, c)
					}
				}
			}
		}
	}
}

func TestRelabelled(t *testing.T) {
	data := x86.data(buffer("dm_table_load", linearLoad))
	for label, want := range map[string]bool{"ima-buf": false, "d-ng|n-ng|buf": false, "ima-next": false,
		"ima-sig": true, "ima-ng": true, "ima": true, "d-ng|n-ng|sig": true, "buf|n-ng|d-ng": true} {
		if c := relabelled(data, label); c.Relabelled != want || c.Signature != nil {
			t.Errorf("%s: %+v", label, c)
		}
	}
}

func TestEventDisguisedAsLegacy(t *testing.T) {
	short := len(x86.data(buffer("dm_table_load", linearLoad)))
	payload := strings.Replace(linearLoad, "uuid=", "uuid="+strings.Repeat("u", 276-short), 1)
	data := x86.data(buffer("dm_table_load", payload))
	digest := sum(20, data)
	for _, log := range []string{
		fmt.Sprintf("\x0a\x00\x00\x00%s\x03\x00\x00\x00ima%s\x00\x01\x00\x00%s", digest, data[:20], data[20:]),
		fmt.Sprintf("10 %x ima %x %s\n", digest, data[:20], data[20:]),
	} {
		r := records(t, []byte(log))[0]
		if c := content(r); !intact(r) || !c.DM || !c.Relabelled || c.Legacy || string(c.Buffer) != payload {
			t.Errorf("%q: %+v", log, c)
		}
	}
}

func TestImitationsAreNotEvents(t *testing.T) {
	certificate := "\x30\x82\x01\x00" + linearLoad
	with := func(e entry, at int, fields ...field) entry {
		copy(e.fields[at:], fields)
		return e
	}
	for _, e := range []entry{
		file("ima-ng", "dm_mod.ko"), file("ima-sig", "/dm_table_load"), file("ima", "dm_table_load"), file("ima-ng", linearLoad),
		buffer("dm_keys", certificate), buffer("dm_table_load", certificate), buffer("kexec-cmdline", linearLoad),
		with(file("ima-sig", "dm_table_load"), 2, hexed("\x03\x02\x04signature")),
		with(file("ima-sig", "dm_table_load"), 2, hexed(linearLoad)),
		with(file("evm-sig", "dm_table_load"), 3, name("security.selinux"), number(x86.order, 9), hexed(linearLoad)),
		with(file("evm-sig", "/a"), 3, name("security.selinux"), number(x86.order, 9), name("boot_aggregate")),
		with(file("evm-sig", "dm_device_remove"), 6, number(x86.order, 0), number(x86.order, 0)),
	} {
		if c := content(records(t, x86.binary(e))[0]); c.DM || c.Relabelled || string(c.Name) != e.fields[1].text {
			t.Errorf("%s %q: %+v", e.template, e.fields[1].text, c)
		}
	}
}
