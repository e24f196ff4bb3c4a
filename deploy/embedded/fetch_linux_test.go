package embedded

import (
	"context"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
)

// smallPackage puts an npm on PATH that serves it, and notes each call in the returned file.
func smallPackage(t *testing.T) (p npmPackage, calls string) {
	dir := t.TempDir()
	pack := exec.Command("sh", "-c", "mkdir package && echo other >package/index.js && echo engine >package/libchdb.so && tar czf p.tgz package")
	pack.Dir = dir
	must(t, pack.Run())
	archive, err := os.ReadFile(filepath.Join(dir, "p.tgz"))
	must(t, err)
	sum := sha512.Sum512(archive)
	calls = filepath.Join(dir, "calls")
	script(t, "npm", fmt.Sprintf(`echo "$1 $2" >>'%s'; sleep 0.2; cp '%s/p.tgz' .`, calls, dir))
	return npmPackage{name: "p", version: "1", platform: runtime.GOOS + "/" + runtime.GOARCH, sha512: base64.StdEncoding.EncodeToString(sum[:])}, calls
}

func expectOnlyLock(t *testing.T, cache string) {
	t.Helper()
	if left, _ := os.ReadDir(cache); len(left) != 1 || left[0].Name() != "download.lock" {
		t.Errorf("the cache holds %v", left)
	}
}

func TestConcurrentCallersDownloadOnce(t *testing.T) {
	p, calls := smallPackage(t)
	cache := t.TempDir()
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() {
			path, err := p.fetch(t.Context(), cache, io.Discard)
			if content, _ := os.ReadFile(path); err != nil || string(content) != "engine\n" {
				t.Errorf("got %q, %v", content, err)
			}
		})
	}
	callers.Wait()
	if got, _ := os.ReadFile(calls); string(got) != "pack p@1\n" {
		t.Errorf("npm was called with %q", got)
	}
}

func TestFailedDownloadsLeaveNothing(t *testing.T) {
	p, _ := smallPackage(t)
	cache := t.TempDir()

	p.sha512 = pinned.sha512
	var progress strings.Builder
	_, err := p.fetch(t.Context(), cache, &progress)
	expectError(t, err, "wrong checksum")
	expectOnlyLock(t, cache)
	if !strings.Contains(progress.String(), "Downloading") {
		t.Errorf("the progress was %q", &progress)
	}

	script(t, "npm", "echo npm error code E404 >&2; exit 1")
	_, err = p.fetch(t.Context(), cache, io.Discard)
	expectError(t, err, "npm pack p@1", "E404")
	expectOnlyLock(t, cache)

	script(t, "npm", "exec sleep 600")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err = p.fetch(ctx, cache, io.Discard); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("an interrupted download: %v", err)
	}
	expectOnlyLock(t, cache)
}
