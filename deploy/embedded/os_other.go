//go:build !linux && !darwin

package embedded

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
)

const canRunClickHouse = false

func tryLock(*os.File) (bool, error) {
	return false, fmt.Errorf("embedded servers with a data directory need Linux or macOS, not %s: %w", runtime.GOOS, errors.ErrUnsupported)
}

func childAttributes() *syscall.SysProcAttr { return nil }

func libraryCommand(_, _ string) (*exec.Cmd, error) { return nil, errors.ErrUnsupported }
