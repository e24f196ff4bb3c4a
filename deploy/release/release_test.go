//go:build release

package release_test

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

// shell runs a script in dir, with $REPO set, and returns its standard output.
func shell(t *testing.T, dir, script string) string {
	t.Helper()
	var stderr strings.Builder
	command := exec.Command("bash", "-euo", "pipefail", "-c", script)
	command.Dir, command.Env, command.Stderr = dir, append(os.Environ(), "REPO="+fixture.Root()), &stderr
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", script, err, output, &stderr)
	}
	return string(output)
}

func expect(t *testing.T, dir, script, pattern string) {
	t.Helper()
	if output := shell(t, dir, script); !regexp.MustCompile(pattern).MatchString(output) {
		t.Errorf("%s: want %q in:\n%s", script, pattern, output)
	}
}

// demoAnswers matches a finding and an SQL answer.
const demoAnswers = `(?s)template_digest_mismatch.*root_digest`

func TestPackages(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `"$REPO/deploy/release/build" v1.2.3-rc.1 dist; for a in dist/*.tar.gz; do tar xf "$a"; done`)
	expect(t, dir, `cd dist; sha256sum --check --strict SHA256SUMS`, `^(\S+: OK\n){4}$`)

	for architecture, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		archive, deb := "imaflow_1.2.3-rc.1_linux_"+architecture, "dist/imaflow-agent_1.2.3-rc.1_"+architecture+".deb"
		checkStatic(t, filepath.Join(dir, archive, "imaflow"), machine)
		checkStatic(t, filepath.Join(dir, archive, "imaflow-agent"), machine)
		shell(t, dir, `test $(stat -c %s `+archive+`/imaflow-agent) -lt 15000000; cmp "$REPO/LICENSE" `+archive+`/LICENSE`)
		expect(t, dir, `cat `+archive+`/THIRD-PARTY-LICENSES`, `==== github.com/segmentio/kafka-go: LICENSE`)
		expect(t, dir, `find `+archive+`/completions -type f -size +1 | wc -l`, `^6\n`)
		expect(t, dir, `dpkg-deb --field `+deb+` Version Architecture`, `^Version: 1.2.3~rc.1\nArchitecture: `+architecture)
		shell(t, dir, `dpkg-deb --fsys-tarfile `+deb+` | tar -xO ./usr/bin/imaflow-agent | cmp - `+archive+`/imaflow-agent`)
	}

	native := "imaflow_1.2.3-rc.1_linux_" + runtime.GOARCH
	expect(t, dir, native+"/imaflow --version", `^imaflow v1.2.3-rc.1 `)
	expect(t, dir, native+"/imaflow demo --exit", demoAnswers)

	// The package goes into a root of its own, and this machine's packages stay as they are.
	dpkg := `PATH=$PATH:/usr/sbin:/sbin dpkg --root="$PWD/root" --log=dpkg.log --force-not-root --force-script-chrootless `
	install := dpkg + "--install dist/*_" + runtime.GOARCH + ".deb"
	shell(t, dir, `mkdir -p root/var/lib/{dpkg,imaflow-agent}; `+install)
	expect(t, dir, `root/usr/bin/imaflow-agent --version`, `^imaflow-agent v1.2.3-rc.1 `)
	expect(t, dir, `cd root; stat -c %a etc/default/imaflow-agent usr/lib/systemd/system/imaflow-agent.service`, `^600\n644\n$`)
	expect(t, dir, `echo IMAFLOW_HOST=kept >>root/etc/default/imaflow-agent; `+install+`; cat root/etc/default/imaflow-agent`, `IMAFLOW_HOST=kept`)
	expect(t, dir, dpkg+`--purge imaflow-agent >&2; find root -name '*imaflow*'`, `^$`)
}

func checkStatic(t *testing.T, path string, machine elf.Machine) {
	file, err := elf.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	dynamic := slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC })
	if dynamic || file.Machine != machine {
		t.Errorf("%s is for %s, dynamic: %t", path, file.Machine, dynamic)
	}
}

// It installs what is committed. With the release's flags it finds every package in the build cache.
func TestInstallFromGit(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `git clone --quiet "file://$REPO" clone
		GOBIN=$PWD/bin CGO_ENABLED=0 go -C clone install -trimpath -buildvcs=true ./cmd/imaflow ./cmd/imaflow-agent
		rm -rf clone`)
	expect(t, dir, `bin/imaflow --version; bin/imaflow-agent --version`, `^imaflow v\d.*\nimaflow-agent v\d`)
	expect(t, dir, `bin/imaflow demo --exit`, demoAnswers)
}

// The binaries are not run, so they are not optimised.
func TestBuildsForMacOSAndWindows(t *testing.T) {
	for _, platform := range []string{"GOOS=darwin GOARCH=arm64", "GOOS=windows GOARCH=amd64"} {
		expect(t, t.TempDir(), platform+` CGO_ENABLED=0 go -C "$REPO" build -pgo=off -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' -o "$PWD/out" ./cmd/imaflow
			grep -ac 'main.(\*verifyCommand).Run' out`, `^[1-9]`)
	}
}
