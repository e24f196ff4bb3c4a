// Package allowlist lists the digests of the files in directories, archives, images and
// packages, in the form that sha256sum writes and a policy's file rules read.
package allowlist

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// Config says what to list. Its zero value lists every file by SHA-256.
type Config struct {
	// Algorithms are any of sha1, sha256, sha384 and sha512. Each file gets a line for each.
	Algorithms []string
	// Prefix is where the hosts have the root of each source.
	Prefix string
	// Skip holds paths, as they would be listed, to leave out with all that is under them.
	Skip []string
	// Stdin is the source called "-".
	Stdin io.Reader
	// Progress, if set, is kept up to date while the sources are read.
	Progress *Progress
}

// Progress counts what has been read. Any goroutine may look at it.
type Progress struct{ Files, Bytes atomic.Int64 }

// Entry is one line of a list.
type Entry struct {
	Path string
	// Digest is in hex.
	Digest string
}

// Build reads each source: a directory, a tar archive, a Docker or OCI image archive, an OCI
// layout, or a deb or rpm package. It returns the entries sorted by path, each once.
func Build(ctx context.Context, sources []string, config Config) ([]Entry, error) {
	b := &builder{prefix: path.Join("/", config.Prefix), stdin: config.Stdin, slots: make(chan struct{}, 2*runtime.GOMAXPROCS(0))}
	var err error
	if b.hasher, err = newHasher(config.Algorithms, cmp.Or(config.Progress, new(Progress))); err != nil {
		return nil, err
	}
	for _, skip := range config.Skip {
		b.skip = append(b.skip, path.Join("/", skip))
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, source := range sources {
		group.Go(func() error {
			if err := b.readSource(ctx, source); err != nil {
				return fmt.Errorf("%s: %w", source, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	slices.SortFunc(b.entries, func(x, y Entry) int {
		return cmp.Or(strings.Compare(x.Path, y.Path), strings.Compare(x.Digest, y.Digest))
	})
	return slices.Compact(b.entries), nil
}

var escaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// Write prints entries as sha256sum does.
func Write(w io.Writer, entries []Entry) error {
	out := bufio.NewWriter(w)
	for _, e := range entries {
		mark, name := "", escaper.Replace(e.Path)
		if name != e.Path {
			mark = `\`
		}
		fmt.Fprintf(out, "%s%s  %s\n", mark, e.Digest, name)
	}
	return out.Flush()
}

type builder struct {
	*hasher
	prefix string
	skip   []string
	stdin  io.Reader
	// slots bounds the files and layers being read at once, across all sources.
	slots chan struct{}

	mu      sync.Mutex
	entries []Entry
}

// start runs a task that starts no others.
func (b *builder) start(group *errgroup.Group, task func() error) {
	b.slots <- struct{}{}
	group.Go(func() error {
		defer func() { <-b.slots }()
		return task()
	})
}

// listed returns the path that hosts have a source's file under, and whether it is wanted.
func (b *builder) listed(name string) (string, bool) {
	full := path.Join(b.prefix, path.Join("/", name))
	return full, !slices.ContainsFunc(b.skip, func(skip string) bool {
		rest, under := strings.CutPrefix(full, skip)
		return under && (rest == "" || rest[0] == '/')
	})
}

func (b *builder) add(name string, digests []string) {
	full, wanted := b.listed(name)
	if !wanted {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, digest := range digests {
		b.entries = append(b.entries, Entry{full, digest})
	}
}

// addInstalled also lists a package's file where it lands if /bin and /lib are links into /usr.
func (b *builder) addInstalled(name string, digests []string) {
	name = path.Join("/", name)
	b.add(name, digests)
	if top, _, _ := strings.Cut(name[1:], "/"); slices.Contains([]string{"bin", "sbin", "lib", "lib32", "lib64", "libx32"}, top) {
		b.add("/usr"+name, digests)
	}
}
