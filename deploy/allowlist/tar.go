package allowlist

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"
)

// tree is an archive's content by clean absolute path.
type tree map[string]node

// node has digests if it is a regular file, or a hard link to one in the same archive.
type node struct {
	digests   []string
	directory bool
	// linkTo is the target of a hard link that is in a lower layer.
	linkTo string
}

func (t tree) eachFile(add func(name string, digests []string)) {
	for name, n := range t {
		add(name, n.digests)
	}
}

func (t tree) looksLikeImage() bool {
	return t["/manifest.json"].digests != nil || t["/oci-layout"].digests != nil
}

// readTar reads an archive, compressed or not.
func (b *builder) readTar(ctx context.Context, stream io.Reader) (tree, error) {
	t := make(tree)
	return t, unpacked(stream, func(plain io.Reader) error {
		last := ""
		for archive := tar.NewReader(plain); ; {
			header, err := archive.Next()
			switch {
			case errors.Is(err, io.EOF):
				return nil
			case err != nil && header == nil && last == "":
				return fmt.Errorf("not a directory, a tar archive, an image, a deb or an rpm (%w)", err)
			case err != nil && header == nil:
				return fmt.Errorf("the archive is damaged after %q: %w", last, err)
			}
			last = path.Join("/", header.Name)
			n := node{directory: header.Typeflag == tar.TypeDir}
			switch header.Typeflag {
			case tar.TypeReg, tar.TypeGNUSparse, tar.TypeCont:
				if n.digests, err = b.sum(ctx, archive); err != nil {
					return fmt.Errorf("cannot read %q: %w", last, err)
				}
			case tar.TypeLink:
				n.linkTo = path.Join("/", header.Linkname)
				n.digests = t[n.linkTo].digests
			}
			t[last] = n
		}
	})
}

// tarMembers gives the files of an uncompressed archive in any order.
type tarMembers map[string]*io.SectionReader

// indexTar skips over the content, and gives up at a path that no image has.
func indexTar(file *os.File) (members tarMembers, ok bool) {
	members, links := make(tarMembers), make(map[string]string)
	stream := fromStart(file)
	for archive := tar.NewReader(stream); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, false
		}
		name := path.Join("/", header.Name)[1:]
		if strings.Count(name, "/") > 2 {
			return nil, false
		}
		switch header.Typeflag {
		case tar.TypeReg:
			offset, _ := stream.Seek(0, io.SeekCurrent)
			members[name] = io.NewSectionReader(file, offset, header.Size)
		case tar.TypeSymlink:
			// Docker saves a repeated layer as a link.
			links[name] = path.Join(path.Dir(name), header.Linkname)
		case tar.TypeLink:
			links[name] = path.Join("/", header.Linkname)[1:]
		}
	}
	for name, target := range links {
		members[name] = members[target]
	}
	return members, true
}

func (m tarMembers) open(name string) (io.ReadCloser, error) {
	member := m[name]
	if member == nil {
		return nil, fmt.Errorf("%q: %w", name, os.ErrNotExist)
	}
	return io.NopCloser(io.NewSectionReader(member, 0, member.Size())), nil
}
