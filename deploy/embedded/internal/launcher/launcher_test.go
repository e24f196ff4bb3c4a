package launcher

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

const standIn = `
#include <stdio.h>
#include <string.h>
void chdb_set_signal_handlers_enabled(int on) { printf("signals %d\n", on); }
char *chdb_query_cmdline(int argc, char **argv) { printf("%d %s %.1f\n", argc, argv[1], 0.5); return argv[2]; }
char *chdb_result_error(char *result) { return strcmp(result, "fine") ? result : NULL; }
`

// The other processor's program is run where Debian's cross compiler and qemu-user are installed.
func TestProgramCallsTheLibrary(t *testing.T) {
	for goarch, machine := range map[string]string{"amd64": "x86_64", "arm64": "aarch64"} {
		t.Run(goarch, func(t *testing.T) {
			dir, triplet := t.TempDir(), machine+"-linux-gnu"
			source, library, path := filepath.Join(dir, "lib.c"), filepath.Join(dir, "lib.so"), filepath.Join(dir, "program")
			command := []string{path}
			tools := []string{triplet + "-gcc"}
			if goarch != runtime.GOARCH {
				command = []string{"qemu-" + machine, "-L", "/usr/" + triplet, path}
				tools = append(tools, command[0])
			}
			for _, tool := range tools {
				if _, err := exec.LookPath(tool); err != nil {
					t.Skip(err)
				}
			}
			program, err := Link(goarch, library)
			if err := errors.Join(err, os.WriteFile(path, program, 0o700), os.WriteFile(source, []byte(standIn), 0o600)); err != nil {
				t.Fatal(err)
			}
			if output, err := exec.Command(tools[0], "-shared", "-fPIC", "-o", library, source).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			for result, want := range map[string]string{"fine": "signals 0\n3 x 0.5\n", "broken": "signals 0\n3 x 0.5\nbroken\n"} {
				got, err := exec.Command(command[0], append(command[1:], "x", result)...).CombinedOutput()
				if err != nil || string(got) != want {
					t.Errorf("got %q, %v; want %q", got, err, want)
				}
			}
		})
	}
}
