package policy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

func TestCiphers(t *testing.T) {
	const null, weak = "weak_cipher/critical", "weak_cipher/high"
	for _, c := range []struct {
		cipher                  string
		size, parts, extra, mac int
		bits                    uint64
		want                    string
	}{
		{"aes-xts-plain64", 64, 1, 0, 0, 256, ""},
		{"aes-xts-plain64", 32, 1, 0, 0, 128, ""},
		{"serpent-xts-plain64", 16, 1, 0, 0, 64, weak},
		{"aes-cbc-essiv:sha256", 16, 1, 0, 0, 128, ""},
		{"aes", 32, 1, 0, 0, 256, ""},
		{"aes-plain", 32, 1, 0, 0, 256, ""},
		{"aes:2-cbc-plain", 64, 2, 0, 0, 256, ""},
		{"serpent:4-cbc-plain", 32, 4, 0, 0, 64, weak},
		{"aes-cbc-tcw", 64, 3, 32, 0, 256, ""},
		{"aes:64-cbc-lmk", 1040, 65, 16, 0, 128, ""},
		{"aes:64-cbc-lmk", 1024, 64, 0, 0, 128, ""},
		{"aes-lrw-benbi", 32, 1, 0, 0, 128, ""},
		{"xchacha12,aes-adiantum-plain64", 32, 1, 0, 0, 256, ""},
		{"capi:adiantum(xchacha20,aes)-plain64", 32, 1, 0, 0, 256, ""},
		{"capi:xts(ecb(aes))-plain64", 64, 1, 0, 0, 256, ""},
		{"capi:xts-aes-aesni-plain64", 32, 1, 0, 0, 128, ""},
		{"capi:cbc(aes)-essiv:sha3-256", 32, 1, 0, 0, 256, ""},
		{"capi:gcm(aes)-random", 32, 1, 0, 0, 256, ""},
		{"capi:aegis128-random", 16, 1, 0, 0, 128, ""},
		{"capi:rfc4106(gcm(aes))-random", 20, 1, 0, 0, 128, ""},
		{"capi:authenc(hmac(sha256),xts(aes))-plain64", 96, 1, 0, 32, 256, ""},
		{"capi:authenc(hmac(sha512),xts(serpent))-plain64", 80, 1, 0, 64, 64, weak},
		{"aes-ecb", 32, 1, 0, 0, 256, weak},
		{"aes-ecb-plain64", 32, 1, 0, 0, 256, weak},
		{"aes:2-ecb", 64, 2, 0, 0, 256, weak},
		{"capi:ecb(aes)", 32, 1, 0, 0, 256, weak},
		{"capi:ecb-aes-aesni-plain64", 32, 1, 0, 0, 256, weak},
		{"capi:authenc(hmac(sha256),ecb(aes))-random", 64, 1, 0, 32, 256, weak},
		{"capi:xts(aes)", 64, 1, 0, 0, 256, weak},
		{"aes-cbc-null", 32, 1, 0, 0, 256, weak},
		{"des3_ede-cbc-plain", 24, 1, 0, 0, 192, weak},
		{"capi:cbc(blowfish-generic)-plain64", 32, 1, 0, 0, 256, weak},
		{"cipher_null-ecb", 0, 1, 0, 0, 0, null},
		{"cipher_null", 32, 1, 0, 0, 256, null},
		{"capi:ecb-cipher_null-plain", 32, 1, 0, 0, 256, null},
		{"capi:authenc(hmac(sha256),ecb(cipher_null))-random", 32, 1, 0, 32, 0, null},
	} {
		e := loadOf(t, "d", cryptWith(c.cipher, c.size, c.parts, c.extra, c.mac))
		expect(t, c.cipher, Default().ForHost("h").Event(e, nil), c.want)
		if read := readCipher(&e.DM.Targets[0]); read.keyBits() != c.bits {
			t.Errorf("%s: %d bits, want %d", c.cipher, read.keyBits(), c.bits)
		}
	}
}

func TestBuiltinRows(t *testing.T) {
	const degraded = "degraded/warning"
	long := strings.Repeat("a", 2048)
	raid := func(a, b string) string {
		return row("raid", "raid_type=raid1,raid_disks=2,raid_state=frozen,raid_device_0_status="+a+",raid_device_1_status="+b)
	}
	snapshot := func(valid, failed, overflowed string) string {
		return row("snapshot", fmt.Sprintf("snap_origin_name=7:0,snap_cow_name=7:1,snap_valid=%s,snap_merge_failed=%s,snapshot_overflowed=%s", valid, failed, overflowed))
	}
	path := func(active string) string {
		return row("multipath", "nr_priority_groups=1,pg_state_0=D,nr_pgpaths_0=1,path_selector_name_0=round-robin,path_name_0_0=8:0,is_active_0_0="+active+",fail_count_0_0=3")
	}
	cases := map[string]string{
		plainRow: "", nameless: "",
		verityWith("ab", ""): "",
		verityWith("ab", ",verity_mode=panic_on_corruption"):                  "",
		verityWith("ab", ",verity_mode=ignore_corruption"):                    "verity_not_enforcing/high",
		strings.Replace(verityWith("ab", ""), "once=n", "once=y", 1):          "verity_not_enforcing/warning",
		strings.Replace(verityWith("ab", ""), "failed=V", "failed=C", 1):      "verity_corrupt/critical",
		cut(strings.Replace(verityWith("ab", ""), "salt=-", "salt="+long, 1)): "verity_not_enforcing/high",
		row("crypt", "allow_discards=n,key_size=64"):                          "weak_cipher/high",
		raid("A", "a"): "", raid("a", "a"): "", raid("A", "D"): degraded, raid("-", "A"): degraded, raid("D", "D"): degraded,
		path("A"): "", path("F"): degraded,
		snapshot("y", "n", "n"): "", snapshot("n", "n", "n"): degraded, snapshot("y", "y", "n"): degraded, snapshot("y", "n", "y"): degraded,
		row("striped", "stripes=1,chunk_size=8,stripe_0_device_name=7:0,stripe_0_physical_start=0,stripe_0_status=D"): degraded,
		row("cache", "metadata_mode=fail"): degraded,
	}
	for letter, want := range map[string]string{"A": "", "F": degraded, "D": degraded, "S": degraded, "R": degraded, "U": degraded} {
		cases[row("mirror", "nr_mirrors=1,mirror_device_0=7:0,mirror_device_0_status="+letter+",handle_errors=y,keep_log=n,log_type_status=")] = want
	}
	j := Default().ForHost("h")
	for r, want := range cases {
		expect(t, r, j.Event(loadOf(t, "a\nb\x1b[2J", r), nil), want)
	}
	expect(t, "the worst of many rows", j.Event(loadOf(t, "d", cryptWith("aes-ecb", 32, 1, 0, 0), nullRow, nullRow), nil), "weak_cipher/critical")

	lenient := mustParse(t, "{version: 1, builtin: {degraded: {max_failed: 1, severity: high}}}").ForHost("h")
	expect(t, "one leg", lenient.Event(loadOf(t, "d", raid("A", "D")), nil))
	expect(t, "two legs", lenient.Event(loadOf(t, "d", raid("-", "D")), nil), "degraded/high")
	expect(t, "snapshot", lenient.Event(loadOf(t, "d", snapshot("n", "n", "n")), nil), "degraded/high")
}

func TestBuiltinsTurnOff(t *testing.T) {
	for _, setting := range []string{"off", "false", "{enabled: no}", "{exempt: {hosts: h}}", "{allow: cipher_null-*}"} {
		j := mustParse(t, "version: 1\nbuiltin:\n  weak_cipher: "+setting).ForHost("h")
		expect(t, setting, j.Event(loadOf(t, "d", nullRow), nil))
		e := eventOf(decode.Resume, "d")
		e.Lost = device.Crypt
		expect(t, setting, j.Event(e, nil), "protection_removed/critical")
	}
}

func TestRenamesDoNotBorrowAnExemption(t *testing.T) {
	j := mustParse(t, "{version: 1, builtin: {weak_cipher: {exempt: {devices: tmp-*}}, protection_removed: {exempt: {devices: free}}}}").ForHost("h")
	expect(t, "exempt", j.Event(loadOf(t, "tmp-1", nullRow), nil))
	expect(t, "within", j.Event(renameOf(t, "tmp-1", "tmp-2", nullRow), nil))
	expect(t, "out", j.Event(renameOf(t, "tmp-1", "data", nullRow), nil), "weak_cipher/critical")
	expect(t, "already reported", j.Event(renameOf(t, "a", "b", nullRow), nil))
	expect(t, "in", j.Event(renameOf(t, "data", "free", xtsRow), nil), "protection_removed/high")
	expect(t, "in with nothing to lose", j.Event(renameOf(t, "data", "free", plainRow), nil))
}

func cleanLoads(t testing.TB) []*Event {
	return []*Event{
		loadOf(t, "root", verityWith("6eaffe6b8b01990a1e39712657468e9b722cb64ba9942c6d586948da1bd40967", "")),
		loadOf(t, "data", xtsRow), loadOf(t, "home", plainRow),
	}
}

func TestCleanEventsDoNotAllocate(t *testing.T) {
	events := append(cleanLoads(t), eventOf(decode.Resume, "root"), eventOf(decode.Remove, "home"), renameOf(t, "a", "b", xtsRow))
	for _, p := range []*Policy{Default(), mustParse(t, sample(t, "fleet.yaml"))} {
		j := p.ForHost("web-1")
		var findings []Finding
		allocs := testing.AllocsPerRun(10, func() {
			for _, e := range events {
				findings = j.Event(e, findings)
			}
		})
		if allocs != 0 || len(findings) != 0 {
			t.Errorf("%v allocations, findings %v", allocs, findings)
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	events := cleanLoads(b)
	for name, p := range map[string]*Policy{"builtin": Default(), "fleet": mustParse(b, sample(b, "fleet.yaml"))} {
		b.Run(name, func(b *testing.B) {
			j := p.ForHost("web-1")
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if len(j.Event(events[i%3], nil)) != 0 {
					b.Fatal("a clean load broke a rule")
				}
			}
		})
	}
}
