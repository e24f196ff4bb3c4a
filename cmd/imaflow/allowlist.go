package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/imaflow/imaflow/deploy/allowlist"
)

func init() {
	register("allowlist", "List the digests of the files that hosts may run.", &allowlistCommand{})
}

type allowlistCommand struct {
	Sources []string `arg:"" name:"source" help:"A directory, a tar archive, a Docker or OCI image archive, a deb or an rpm, or - for standard input."`

	Algorithm []string `default:"sha256" help:"The hosts' ima_hash: sha1, sha256, sha384 or sha512. Several give a line each."`
	Prefix    string   `default:"/" placeholder:"PATH" help:"Where the hosts have the top of each source (default: /)."`
	Skip      []string `placeholder:"PATH" help:"Leave out this path of the hosts, and all that is under it."`
	Quiet     bool     `help:"Print no progress."`
}

func (c *allowlistCommand) Help() string {
	return `Prints a list in the form of sha256sum, for a file rule's allow or deny. A directory stands for the root of a host unless --prefix says otherwise.

    imaflow allowlist rootfs/ > image.sha256sum
    imaflow allowlist --prefix /opt/app build/ updates/*.tar.gz > app.sha256sum
    docker save app:1.2 | imaflow allowlist - > container.sha256sum`
}

func (c *allowlistCommand) Run(ctx context.Context) error {
	progress := new(allowlist.Progress)
	stop := c.showProgress(progress)
	entries, err := allowlist.Build(ctx, c.Sources, allowlist.Config{
		Algorithms: c.Algorithm, Prefix: c.Prefix, Skip: c.Skip, Stdin: os.Stdin, Progress: progress,
	})
	stop()
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: run as a user who can read it, or leave it out with --skip", err)
	case err != nil:
		return err
	case len(entries) == 0:
		return errors.New("found no regular files")
	}
	if err := allowlist.Write(os.Stdout, entries); err != nil || c.Quiet {
		return err
	}
	fmt.Fprintf(os.Stderr, "Listed %s, with paths such as %q.\n", count(uint64(len(entries)), "digest"), entries[len(entries)/2].Path)
	return nil
}

// showProgress prints a line every few seconds until stop is called.
func (c *allowlistCommand) showProgress(progress *allowlist.Progress) (stop func()) {
	var printer sync.WaitGroup
	done := make(chan struct{})
	printer.Go(func() {
		for !c.Quiet {
			select {
			case <-done:
				return
			case <-time.After(2 * time.Second):
				fmt.Fprintf(os.Stderr, "Read %d files, %d MiB...\n", progress.Files.Load(), progress.Bytes.Load()>>20)
			}
		}
	})
	return func() { close(done); printer.Wait() }
}
