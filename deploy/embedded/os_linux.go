package embedded

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/imaflow/imaflow/deploy/embedded/internal/launcher"
)

// childAttributes keeps Ctrl-C from the child, which must outlast its clients' last flush.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

// libraryCommand returns a command that passes its arguments to libchdb.
func libraryCommand(library, cache string) (*exec.Cmd, error) {
	program, err := launcher.Link(runtime.GOARCH, library)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(program)
	path := filepath.Join(cache, fmt.Sprintf("chdb-%x", sum[:5]))
	if old, _ := os.ReadFile(path); !bytes.Equal(old, program) {
		// A fork now would inherit the open file, and a file open for writing cannot be run.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
		if err := replaceFile(path, program, 0o700); err != nil {
			return nil, err
		}
	}
	return &exec.Cmd{Path: path, Args: []string{"clickhouse"}}, nil
}
