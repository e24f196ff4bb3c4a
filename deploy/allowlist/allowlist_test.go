package allowlist

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run runs a shell script that needs the given tools, and returns what it prints.
func run(t *testing.T, dir, script string, tools ...string) string {
	t.Helper()
	for _, tool := range append(tools, "sh") {
		fixture.Tool(t, tool)
	}
	cmd := exec.Command("sh", "-ec", script)
	var complaints bytes.Buffer
	cmd.Dir, cmd.Stderr = dir, &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, &complaints)
	}
	return string(out)
}

func list(t *testing.T, config Config, sources ...string) string {
	t.Helper()
	entries, err := Build(t.Context(), sources, config)
	must(t, err)
	var out strings.Builder
	must(t, Write(&out, entries))
	return out.String()
}

func lines(contents map[string]string) (text string) {
	for _, name := range slices.Sorted(maps.Keys(contents)) {
		text += fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(contents[name])), name)
	}
	return text
}

const makeRoot = `mkdir -p root/usr/bin root/etc; cd root
echo one > usr/bin/one; ln usr/bin/one usr/bin/twin; ln -s one usr/bin/link; : > etc/empty; echo two > 'etc/a b'
`

func TestEverySourceAgreesWithSha256sum(t *testing.T) {
	dir := t.TempDir()
	want := run(t, dir, makeRoot+`echo odd > "$(printf 'etc/x\\y\nz\377')"
find . -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum | LC_ALL=C sed 's|  \./|  /|'
tar cf ../a.tar .; cd ..; gzip -k a.tar; xz -k a.tar; zstd -q a.tar; bzip2 -k a.tar`, "sha256sum", "xz", "zstd", "bzip2")
	for _, source := range []string{"root", "a.tar", "a.tar.gz", "a.tar.xz", "a.tar.zst", "a.tar.bz2"} {
		path := filepath.Join(dir, source)
		if got := list(t, Config{}, path); got != want {
			t.Errorf("%s gives\n%swant\n%s", source, got, want)
		}
		if data, err := os.ReadFile(path); err == nil {
			if got := list(t, Config{Stdin: bytes.NewReader(data)}, "-"); got != want {
				t.Errorf("%s on standard input gives\n%s", source, got)
			}
			cut := data[:min(len(data)-5, 700)]
			if _, err := Build(t.Context(), []string{"-"}, Config{Stdin: bytes.NewReader(cut)}); err == nil {
				t.Errorf("%s cut short gives no error", source)
			}
		}
	}
	got := list(t, Config{Prefix: "opt", Skip: []string{"/opt/etc/", "/opt/usr/bin/twin", "/opt/us"}}, filepath.Join(dir, "root"))
	if want := lines(map[string]string{"/opt/usr/bin/one": "one\n"}); got != want {
		t.Errorf("with a prefix: %s", got)
	}
}

func TestPackages(t *testing.T) {
	dir := t.TempDir()
	run(t, dir, makeRoot+`mkdir bin; echo old > bin/old; cd ..
printf '%s\n' 'Name: p' 'Version: 1' 'Release: 1' 'Summary: p' 'License: none' 'BuildArch: noarch' '%description' \
  '%install' "cp -a $PWD/root/. %{buildroot}" '%files' /usr/bin /etc /bin > p.spec
for algorithm in 1 8; do
  rpmbuild -bb --quiet -D "_topdir $PWD/rpm" -D "_dbpath $PWD/db" -D "_tmppath $PWD" -D '__os_install_post %{nil}' -D "_binary_filedigest_algorithm $algorithm" p.spec
  mv rpm/RPMS/noarch/*.rpm $algorithm.rpm
done
mkdir -m 755 root/DEBIAN; printf 'Package: p\nVersion: 1\nArchitecture: all\nMaintainer: m\nDescription: d\n' > root/DEBIAN/control
for z in xz gzip none; do dpkg-deb -Z$z -b root $z.deb; done`, "rpmbuild", "dpkg-deb")
	want := lines(map[string]string{"/usr/bin/one": "one\n", "/usr/bin/twin": "one\n", "/etc/empty": "", "/etc/a b": "two\n", "/bin/old": "old\n", "/usr/bin/old": "old\n"})
	for _, source := range []string{"1.rpm", "8.rpm", "xz.deb", "gzip.deb", "none.deb"} {
		path := filepath.Join(dir, source)
		if got := list(t, Config{}, path); got != want {
			t.Errorf("%s gives\n%swant\n%s", source, got, want)
		}
		both := Config{Algorithms: []string{"sha256", "sha512"}}
		if got := list(t, both, path); !strings.Contains(got, fmt.Sprintf("%x  /usr/bin/twin\n", sha512.Sum512([]byte("one\n")))) {
			t.Errorf("%s by SHA-512 gives\n%s", source, got)
		}
		data, err := os.ReadFile(path)
		must(t, err)
		for end := len(data) - 9; end > 0; end -= 211 {
			both.Stdin = bytes.NewReader(data[:end])
			if _, err := Build(t.Context(), []string{"-"}, both); err == nil {
				t.Errorf("%s cut to %d of %d bytes gives no error", source, end, len(data))
			}
		}
	}
}

// tarOf takes names and contents in turn.
func tarOf(t *testing.T, files ...string) string {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for file := range slices.Chunk(files, 2) {
		must(t, w.WriteHeader(&tar.Header{Name: file[0], Size: int64(len(file[1]))}))
		_, err := w.Write([]byte(file[1]))
		must(t, err)
	}
	must(t, w.Close())
	return out.String()
}

func gzipped(t *testing.T, text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write([]byte(text))
	must(t, err)
	must(t, w.Close())
	return out.String()
}

func TestImagesAreFlattened(t *testing.T) {
	low := tarOf(t, "kept", "k", "changed", "old", "gone", "g", "dir/deep/gone", "g", "opaque/gone", "g", "was-dir/gone", "g")
	high := gzipped(t, tarOf(t, "changed", "new", ".wh.gone", "", ".wh.dir", "", "opaque/new", "n", "opaque/.wh..wh..opq", "", "was-dir", "f"))
	docker := tarOf(t, "b/layer.tar", high, "a/layer.tar", low, "manifest.json", `[{"Layers": ["a/layer.tar", "b/layer.tar"]}]`)
	const layer = `{"mediaType": "application/vnd.oci.image.layer.v1.tar", "digest": "sha256:%s"}`
	oci := tarOf(t, "oci-layout", "{}", "blobs/sha256/a", low, "blobs/sha256/b", high,
		"index.json", `{"manifests": [{"digest": "sha256:m"}, {"digest": "sha256:not-saved"}]}`,
		"blobs/sha256/m", fmt.Sprintf(`{"layers": [`+layer+`,`+layer+`]}`, "a", "b"))
	want := lines(map[string]string{"/kept": "k", "/changed": "new", "/opaque/new": "n", "/was-dir": "f"})
	for name, archive := range map[string]string{"docker": docker, "oci": oci, "compressed": gzipped(t, docker)} {
		if got := list(t, Config{Stdin: strings.NewReader(archive)}, "-"); got != want {
			t.Errorf("%s gives\n%swant\n%s", name, got, want)
		}
	}
	plain := tarOf(t, "manifest.json", "{}")
	if got := list(t, Config{Stdin: strings.NewReader(plain)}, "-"); got != lines(map[string]string{"/manifest.json": "{}"}) {
		t.Errorf("an archive with some other manifest gives %s", got)
	}
}
