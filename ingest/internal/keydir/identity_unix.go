//go:build unix

package keydir

import (
	"io/fs"
	"syscall"
)

// identity notices a file replaced by one of the same size and time, as reproducible deployments do.
func identity(info fs.FileInfo) uint64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ino
	}
	return 0
}

// hasOtherNames reports whether a file can be written through another directory.
func hasOtherNames(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return !ok || stat.Nlink != 1
}
