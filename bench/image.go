package bench

import (
	"crypto/sha256"
	"fmt"
)

const unknownBinary = "/tmp/.cache/kworker"

// Allowlist returns the Config.Shipped files of the fleet's image, as sha256sum lists them.
func (f *Fleet) Allowlist() []byte {
	var list []byte
	for i := range f.config.Shipped {
		name, digest := f.shippedFile(i)
		list = fmt.Appendf(list, "%x  %s\n", digest, name)
	}
	return list
}

func (f *Fleet) shippedFile(i int) (name string, digest [sha256.Size]byte) {
	name = fmt.Sprintf("/usr/lib/p%d/file-%d", i/1000, i%1000)
	return name, f.content(name)
}

// content returns the digest of a file that is the same on every host.
func (f *Fleet) content(name string) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%d %s", f.config.Seed, name))
}
