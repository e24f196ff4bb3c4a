package cmdline

import (
	"fmt"
	"strings"
	"testing"
)

func TestRootHashes(t *testing.T) {
	for text, want := range map[string]string{
		"ro roothash=AB usrhash=cd":          "[{roothash root ab} {usrhash usr cd}]",
		`roothash=aa "roothash=bb"`:          "[{roothash root bb}]",
		`roothash="aa"	quiet`:                "[{roothash root aa}]",
		`x="y roothash=aa" my.roothash=bb`:   "[]",
		"roothash= roothash roothashes=aabb": "[]",
	} {
		if got := fmt.Sprint(RootHashes(text)); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func describe(devices []Device) string {
	var b strings.Builder
	for _, d := range devices {
		fmt.Fprintf(&b, "%s/%s/%d", d.Name, d.UUID, d.Minor)
		for _, t := range d.Targets {
			fmt.Fprintf(&b, " [%d %d %d %s", t.Index, t.Begin, t.Len, t.Name)
			for _, a := range t.Attrs {
				fmt.Fprintf(&b, " %s=%s", a.Key, a.Value)
			}
			b.WriteString("]")
		}
		b.WriteString(";")
	}
	return b.String()
}

func TestCreated(t *testing.T) {
	for text, want := range map[string]string{
		`dm-mod.create="a,,,rw, 0 8 linear 8:1 0, 8 0x10 linear 8:2 4; b,U,,ro,0 8 delay 8:1 0 5" ro`: "a//0 [0 0 8 linear device_name=8:1 start=0] [1 8 16 linear device_name=8:2 start=4];b/U/1 [0 0 8 ];",
		`"dm_mod.create=v,,4,ro,0 8 verity 1 8:1 8:2 4096 4096 1 1 sha256 AB - 1 IGNORE_corruption"`: "v//4 [0 0 8 verity hash_failed=V verity_version=1 data_device_name=8:1 hash_device_name=8:2 " +
			"verity_algorithm=sha256 root_digest=ab salt=- ignore_zero_blocks=n check_at_most_once=n verity_mode=ignore_corruption];",
		`dm-mod.create="c,,,rw,0 8 crypt aes-xts-plain64 deadbeef 0 8:1 0 1 allow_discards"`: "c//0 [0 0 8 crypt allow_discards=y same_cpu_crypt=n submit_from_crypt_cpus=n " +
			"no_read_workqueue=n no_write_workqueue=n iv_large_sectors=n cipher_string=aes-xts-plain64 key_size=4];",
		`dm-mod.create="a,,,rw,0 8 linear 8:1 0" dm-mod.create="b,,,rw,0 8 linear 8:1 0"`: "b//0 [0 0 8 linear device_name=8:1 start=0];",
		`dm-mod.create="a,,,rw,0 8 linear 8:1 0;a,,,rw,0 9 linear 8:1 0"`:                 "a//0 [0 0 8 linear device_name=8:1 start=0];",
		`dm-mod.create="a,,,rw,0 8 linear 8:1 0;b,,,rw,0 8 zero x"`:                       "",
		`dm-mod.create="a,,,rx,0 8 linear 8:1 0"`:                                         "",
		`-- dm-mod.create="a,,,rw,0 8 linear 8:1 0"`:                                      "",
		"quiet": "",
	} {
		if got := describe(Created(text)); got != want {
			t.Errorf("%s:\n got %s\nwant %s", text, got, want)
		}
	}
}
