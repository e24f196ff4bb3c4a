package embedded

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"

	"github.com/klauspost/compress/gzip"
)

// npmPackage is an archive that holds libchdb.
type npmPackage struct {
	name, version, platform string
	sha512                  string
	megabytes               int64
}

// pinned is exact, because chDB does not promise that it can listen.
var pinned = npmPackage{
	name: "@chdb/lib-linux-x64-gnu", version: "26.7.3-stable.1", platform: "linux/amd64", megabytes: 178,
	sha512: "XP97mMqnc5tZpKQywR8N7cLTsHNiTmHr30pC5mzo3jWmukjKn2IBa60c2B/gWUNcuFjOMjWoorQICCqBVj5wpw==",
}

// fetch returns the library's path in cache, downloading it if need be.
func (p npmPackage) fetch(ctx context.Context, cache string, progress io.Writer) (string, error) {
	if platform := runtime.GOOS + "/" + runtime.GOARCH; platform != p.platform {
		return "", fmt.Errorf("no %s is installed, and imaflow has none to fetch for %s", libraryName, platform)
	}
	path := filepath.Join(cache, "libchdb-"+p.version+".so")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	lock, err := lockFile(ctx, filepath.Join(cache, "download.lock"), func() {
		_, _ = fmt.Fprintln(progress, "Waiting for another process to download ClickHouse")
	})
	if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	if _, err := exec.LookPath("npm"); err != nil {
		return "", fmt.Errorf("no %s is installed, and npm is not on PATH to fetch it", libraryName)
	}

	// The name is fixed so that the next download clears what a killed one left.
	scratch := filepath.Join(cache, "download")
	if err := errors.Join(os.RemoveAll(scratch), os.Mkdir(scratch, 0o700)); err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	_, _ = fmt.Fprintf(progress, "Downloading ClickHouse (chDB %s, %d MB) with npm, once, into %s\n", p.version, p.megabytes, cache)
	archive, err := p.download(ctx, scratch, progress)
	if err != nil {
		return "", err
	}
	_, _ = fmt.Fprintln(progress, "Checking and unpacking ClickHouse")
	unpacked := filepath.Join(scratch, libraryName)
	if err := p.unpack(ctx, archive, unpacked); err != nil {
		return "", fmt.Errorf("%s@%s: %w", p.name, p.version, err)
	}
	return path, os.Rename(unpacked, path)
}

func (p npmPackage) download(ctx context.Context, dir string, progress io.Writer) (archive string, err error) {
	// npm reports no progress, but a cache of its own can be watched, and leaves no second copy.
	npmCache := filepath.Join(dir, "npm")
	var output bytes.Buffer
	cmd := exec.Command("npm", "pack", p.name+"@"+p.version, "--cache", npmCache, "--pack-destination", dir,
		"--ignore-scripts", "--no-update-notifier", "--loglevel=error", "--logs-max=0")
	cmd.Dir, cmd.Stderr, cmd.WaitDelay = dir, &output, time.Second
	npm, err := startChild(cmd)
	if err != nil {
		return "", err
	}
	ticker := time.NewTicker(3 * time.Second)
	defer ticker.Stop()
	for shown := int64(0); !npm.ended(); {
		select {
		case <-npm.done:
		case <-ticker.C:
			if got := min((treeSize(npmCache)+5e5)/1e6, p.megabytes); got > shown {
				shown = got
				_, _ = fmt.Fprintf(progress, "  %d of %d MB\n", got, p.megabytes)
			}
		case <-ctx.Done():
			npm.kill()
			return "", context.Cause(ctx)
		}
	}
	if npm.err != nil {
		return "", fmt.Errorf("npm pack %s@%s: %w: %.600s", p.name, p.version, npm.err, bytes.TrimSpace(output.Bytes()))
	}
	names, _ := fs.Glob(os.DirFS(dir), "*.tgz")
	if len(names) != 1 {
		return "", fmt.Errorf("npm pack %s@%s left %d archives", p.name, p.version, len(names))
	}
	return filepath.Join(dir, names[0]), nil
}

func treeSize(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}

func (p npmPackage) unpack(ctx context.Context, archive, path string) error {
	file, err := os.Open(archive)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	defer context.AfterFunc(ctx, func() { _ = file.Close() })()
	hash := sha512.New()
	size, err := io.Copy(hash, file)
	if err != nil {
		return err
	}
	if sum := base64.StdEncoding.EncodeToString(hash.Sum(nil)); sum != p.sha512 {
		return fmt.Errorf("wrong checksum: the archive's SHA-512 is %s, not %s", sum, p.sha512)
	}
	plain, err := gzip.NewReader(io.NewSectionReader(file, 0, size))
	if err != nil {
		return err
	}
	for entries := tar.NewReader(plain); ; {
		entry, err := entries.Next()
		if err != nil {
			return fmt.Errorf("looking for %s: %w", libraryName, err)
		}
		if entry.Name != "package/"+libraryName {
			continue
		}
		out, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o700)
		if err != nil {
			return err
		}
		_, err = io.Copy(out, entries)
		return errors.Join(err, out.Sync(), out.Close())
	}
}
