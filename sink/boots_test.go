package sink

import (
	"fmt"
	"testing"

	"github.com/imaflow/imaflow/verify"
)

func TestBoots(t *testing.T) {
	d := newDatabase(t)
	boot := func(o verify.Origin, revision uint64, quoted, attested bool, kernel string) {
		d.Boot(&verify.Boot{Origin: o, Revision: revision, Quoted: quoted, BootSummary: verify.BootSummary{
			Attested: attested, Fingerprint: kernel, SecureBoot: kernel != "open", Kernel: kernel, Cmdline: "ro " + kernel,
			Applications: []string{"shim", kernel}, Sections: []verify.BootSection{{Name: ".linux", Digest: kernel}},
		}})
	}
	a, b, c, past, refused := origin("a", 1), origin("b", 2), origin("c", 3), origin("c", 4), origin("d", 5)
	forged := a
	forged.Generation, forged.Stream, forged.Branch = 2, 9, 9
	for range 2 {
		boot(a, 2, true, true, "new")
		boot(a, 1, false, false, "old")
		boot(forged, 7, false, false, "open")
		boot(b, 1, true, true, "new")
		boot(c, 1, true, true, "open")
		boot(past, 1, true, true, "old")
		boot(refused, 1, true, true, "new")
		boot(refused, 2, true, false, "new")
		for _, o := range []verify.Origin{a, b, c, refused, origin("e", 6)} {
			d.hosts.Append(status(o, 1), nil)
		}
		d.flush()
	}
	d.expect(`a true true true ro new ["shim","new"] new | b true true true ro new ["shim","new"] new | c true true false ro open ["shim","open"] open | `+
		`c false true true ro old ["shim","old"] old | d true false true ro new ["shim","new"] new`,
		"SELECT host, current, attested, secure_boot, cmdline, applications, sections['.linux'] FROM boots ORDER BY host, boot_id")
	d.expect("3", "SELECT count() FROM boot_contents FINAL")
	d.expect("3 2 new [] a | 1 1 open [] c", "kernels")
	d.expect("3 2 ro new a | 1 1 ro open c", "cmdlines")
	d.expect(fmt.Sprintf("c off %[1]s | d not attested %[1]s | e no firmware log %[1]s", verify.Unknown), "no-secure-boot")
}
