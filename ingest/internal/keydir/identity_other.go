//go:build !unix

package keydir

import "io/fs"

func identity(fs.FileInfo) uint64 { return 0 }

func hasOtherNames(fs.FileInfo) bool { return true }
