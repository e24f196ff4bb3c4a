package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

type engineKind string

const (
	program engineKind = "clickhouse"
	library engineKind = "libchdb"
)

const (
	libraryVariable = "IMAFLOW_LIBCHDB"
	libraryName     = "libchdb.so"
	// The oldest ClickHouse server that the schema is written for.
	oldestYear, oldestMonth = 25, 8
)

// libraryQuery opens the listener, then keeps the engine alive by reading the pipe it inherits.
const libraryQuery = `SYSTEM START LISTEN TCP;
SELECT * FROM file('/dev/fd/3', LineAsString)
SETTINGS storage_file_read_method = 'read', engine_file_skip_empty_files = 0 FORMAT Null`

// programScript runs its arguments, and signals its own process group when that pipe closes.
const programScript = `(read -r _ <&3; kill 0) 4>&- & exec "$@"`

type engine struct {
	kind  engineKind
	path  string
	cache string
}

func (e engine) command(dir string) (*exec.Cmd, error) {
	config := "--config-file=" + filepath.Join(dir, configFile)
	if e.kind == program {
		cmd := exec.Command("/bin/sh", "-c", programScript, "sh", e.path, "server", config)
		cmd.Env = append(os.Environ(), "CLICKHOUSE_WATCHDOG_ENABLE=0")
		return cmd, nil
	}
	cmd, err := libraryCommand(e.path, e.cache)
	if err != nil {
		return nil, err
	}
	cmd.Args = append(cmd.Args, config, "--path="+filepath.Join(dir, "data"), "--query="+libraryQuery, "--log-level=error",
		// Unless it is interactive and on a terminal, chDB aborts when a client's connection breaks.
		"--interactive", "--disable_suggestion", "--progress=off", "--progress-table=off", "--history_file="+os.DevNull)
	return cmd, nil
}

func (c *ClickHouse) startFirstWorking(ctx context.Context, port int, progress io.Writer) error {
	// Data stays with the kind of engine that wrote it: the other may be older.
	kind, _ := os.ReadFile(c.path("engine"))
	var reasons []error
	for e, err := range engines(ctx, engineKind(kind), cacheDir(c.dir), progress) {
		if err == nil {
			if err = c.start(ctx, e, port); err == nil {
				return replaceFile(c.path("engine"), []byte(e.kind), 0o600)
			}
			if errors.Is(err, syscall.EADDRINUSE) {
				return err
			}
			err = fmt.Errorf("%s did not start: %w", e.path, err)
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		reasons = append(reasons, err)
	}
	return fmt.Errorf("%w:\n%w\n%s", ErrNoClickHouse, errors.Join(reasons...), advice(engineKind(kind)))
}

func advice(kind engineKind) string {
	installProgram := fmt.Sprintf("put `clickhouse` %d.%d or later on PATH", oldestYear, oldestMonth)
	installLibrary := fmt.Sprintf("set %s to the path of %s from chDB %s", libraryVariable, libraryName, pinned.version)
	if runtime.GOOS+"/"+runtime.GOARCH == pinned.platform {
		installLibrary = "install npm, which imaflow uses to fetch one, or " + installLibrary
	}
	switch kind {
	case program:
		return "This data was written by a ClickHouse server: " + installProgram + "."
	case library:
		return "This data was written by chDB: " + installLibrary + "."
	}
	return "To get one, " + installLibrary + ", or " + installProgram + "."
}

// engines yields each engine worth trying, best first, or the reason why one cannot be had.
// An empty kind means any.
func engines(ctx context.Context, kind engineKind, cache string, progress io.Writer) iter.Seq2[engine, error] {
	return func(yield func(engine, error) bool) {
		if path := os.Getenv(libraryVariable); path != "" && kind != program {
			path, err := existing(path)
			if err != nil {
				err = fmt.Errorf("%s: %w", libraryVariable, err)
			}
			yield(engine{library, path, cache}, err)
			return
		}
		if kind != library {
			path, err := findProgram(ctx)
			if !yield(engine{program, path, cache}, err) || kind == program {
				return
			}
		}
		for _, dir := range append(filepath.SplitList(os.Getenv("LD_LIBRARY_PATH")), "/usr/local/lib", "/usr/lib", "/opt/homebrew/lib") {
			path, err := existing(filepath.Join(dir, libraryName))
			if err == nil && filepath.IsAbs(dir) && !yield(engine{library, path, cache}, nil) {
				return
			}
		}
		path, err := pinned.fetch(ctx, cache, progress)
		yield(engine{library, path, cache}, err)
	}
}

func existing(path string) (string, error) {
	if _, err := os.Stat(path); err != nil {
		return "", err
	}
	return filepath.Abs(path)
}

var versionPattern = regexp.MustCompile(`version (\d+)\.(\d+)`)

func findProgram(ctx context.Context) (string, error) {
	path, err := exec.LookPath(string(program))
	if err != nil {
		return "", errors.New("no `clickhouse` is on PATH")
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	output, _ := exec.CommandContext(ctx, path, "server", "--version").CombinedOutput()
	version := versionPattern.FindStringSubmatch(string(output))
	if version == nil {
		return "", fmt.Errorf("%s did not give its version: %.200q", path, strings.TrimSpace(string(output)))
	}
	year, _ := strconv.Atoi(version[1])
	month, _ := strconv.Atoi(version[2])
	if year < oldestYear || year == oldestYear && month < oldestMonth {
		return "", fmt.Errorf("%s is too old (%s)", path, version[0])
	}
	return path, nil
}

// cacheDir returns the user's cache, or fallback for a user who has none.
func cacheDir(fallback string) string {
	root, err := os.UserCacheDir()
	dir := filepath.Join(root, "imaflow")
	if err != nil || os.MkdirAll(dir, 0o700) != nil {
		return fallback
	}
	// The directory may exist and be someone else's.
	if os.Chmod(dir, 0o700) != nil {
		return fallback
	}
	return dir
}
