package allowlist

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

const arMagic = "!<arch>\n"

// readDeb unpacks the data member, since a package lists only MD5 digests.
func (b *builder) readDeb(ctx context.Context, archive io.Reader) error {
	for skip := int64(len(arMagic)); ; {
		var header [60]byte
		_, err := io.CopyN(io.Discard, archive, skip)
		if err == nil {
			_, err = io.ReadFull(archive, header[:])
		}
		if err != nil {
			return fmt.Errorf("the package has no data.tar: %w", err)
		}
		size, err := strconv.ParseInt(strings.TrimSpace(string(header[48:58])), 10, 64)
		if err != nil || size < 0 {
			return errors.New("the package is damaged: a member has no size")
		}
		if strings.HasPrefix(string(header[:]), "data.tar") {
			member := &io.LimitedReader{R: archive, N: size}
			t, err := b.readTar(ctx, member)
			if err == nil && member.N > 0 {
				err = errors.New("the package is cut short")
			}
			t.eachFile(b.addInstalled)
			return err
		}
		skip = size + size%2
	}
}
