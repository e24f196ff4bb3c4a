package allowlist

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"
	"golang.org/x/sync/errgroup"
)

// readSource goes by content, not by name.
func (b *builder) readSource(ctx context.Context, source string) error {
	if source == "-" && b.stdin != nil {
		return spooled(b.stdin, func(file *os.File) error { return b.readFile(ctx, file) })
	}
	file, err := os.Open(source)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer file.Close()
	switch info, err := file.Stat(); {
	case err != nil:
		return err
	case info.IsDir():
		return b.readDirectory(ctx, source)
	case !info.Mode().IsRegular():
		return spooled(file, func(file *os.File) error { return b.readFile(ctx, file) })
	}
	return b.readFile(ctx, file)
}

func (b *builder) readFile(ctx context.Context, file *os.File) error {
	content := bufio.NewReaderSize(fromStart(file), bufferSize)
	switch start, _ := content.Peek(8); {
	case len(start) == 0:
		return errors.New("the file is empty")
	case string(start) == arMagic:
		return b.readDeb(ctx, content)
	case bytes.HasPrefix(start, []byte(rpmMagic)):
		return b.readRPM(ctx, content)
	}
	if members, ok := indexTar(file); ok && isImage(members) {
		return b.readImage(ctx, members)
	}
	t, err := b.readTar(ctx, content)
	if err != nil {
		return err
	}
	if !t.looksLikeImage() {
		t.eachFile(b.add)
		return nil
	}
	// Layers are read out of order, which a compressed archive does not allow.
	return unpacked(fromStart(file), func(plain io.Reader) error {
		return spooled(plain, func(file *os.File) error {
			if members, ok := indexTar(file); ok && isImage(members) {
				return b.readImage(ctx, members)
			}
			t.eachFile(b.add)
			return nil
		})
	})
}

func fromStart(file *os.File) *io.SectionReader { return io.NewSectionReader(file, 0, 1<<62) }

// spooled hands use a temporary copy of a stream.
func spooled(stream io.Reader, use func(*os.File) error) error {
	file, err := os.CreateTemp("", "imaflow-allowlist-")
	if err != nil {
		return err
	}
	defer func() { _, _ = file.Close(), os.Remove(file.Name()) }()
	if _, err := io.Copy(file, stream); err != nil {
		return err
	}
	return use(file)
}

// unpacked hands use a stream without its compression, and then reads on to the checksum.
func unpacked(stream io.Reader, use func(io.Reader) error) (err error) {
	buffered := bufio.NewReaderSize(stream, bufferSize)
	start, _ := buffered.Peek(10)
	var plain io.Reader = buffered
	switch has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }; {
	case has("\x1f\x8b"):
		plain, err = gzip.NewReader(buffered)
	case has("\xfd7zXZ\x00"):
		plain, err = xz.NewReader(buffered)
	case has("\x5d\x00\x00"):
		plain, err = lzma.NewReader(buffered)
	case has("BZh") && bytes.HasSuffix(start, []byte("1AY&SY")):
		plain = bzip2.NewReader(buffered)
	case has("\x28\xb5\x2f\xfd"):
		var decoder *zstd.Decoder
		if decoder, err = zstd.NewReader(buffered); err == nil {
			defer decoder.Close()
		}
		plain = decoder
	}
	if err == nil {
		err = use(plain)
	}
	if err == nil {
		_, err = io.Copy(io.Discard, plain)
	}
	return err
}

// readDirectory follows no link but the source itself, since the kernel logs where a link leads.
func (b *builder) readDirectory(ctx context.Context, root string) error {
	if layout := os.DirFS(root); isImage(directory{layout}) {
		return b.readImage(ctx, directory{layout})
	}
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	walked := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		name, err := filepath.Rel(root, path)
		name = filepath.ToSlash(name)
		// What the kernel makes up may be endless, and IMA policies leave it out.
		full, wanted := b.listed(name)
		if entry.IsDir() && (!wanted || full == "/proc" || full == "/sys" || full == "/dev") {
			return fs.SkipDir
		}
		if wanted && entry.Type().IsRegular() {
			b.start(group, func() error { return b.hashFile(ctx, path, name) })
		}
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return walked
}

func (b *builder) hashFile(ctx context.Context, path, name string) error {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	digests, err := b.sum(ctx, file)
	b.add(name, digests)
	return err
}
