package embedded

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/ebitengine/purego"
)

// childVariable names the library in a copy of this executable that is to become ClickHouse.
const childVariable = "IMAFLOW_CHDB_CHILD"

func init() {
	if library := os.Getenv(childVariable); library != "" {
		fmt.Println(runLibrary(library))
		os.Exit(0)
	}
}

func runLibrary(path string) (message string) {
	library, err := purego.Dlopen(path, purego.RTLD_NOW)
	if err != nil {
		return err.Error()
	}
	var (
		setSignalHandlers func(int32)
		query             func(int32, **byte) uintptr
		resultError       func(uintptr) string
	)
	purego.RegisterLibFunc(&setSignalHandlers, library, "chdb_set_signal_handlers_enabled")
	purego.RegisterLibFunc(&query, library, "chdb_query_cmdline")
	purego.RegisterLibFunc(&resultError, library, "chdb_result_error")
	argv, err := syscall.SlicePtrFromStrings(os.Args)
	if err != nil {
		return err.Error()
	}
	setSignalHandlers(0)
	return resultError(query(int32(len(os.Args)), &argv[0]))
}

// childAttributes keeps Ctrl-C from the child, which must outlast its clients' last flush.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

// libraryCommand returns a command that passes its arguments to libchdb.
func libraryCommand(library, _ string) (*exec.Cmd, error) {
	self, err := os.Executable()
	return &exec.Cmd{Path: self, Args: []string{"clickhouse"}, Env: append(os.Environ(), childVariable+"="+library)}, err
}
