//go:build !purego

package device

// prefetch asks the CPU to bring data into its cache, and does not wait. It changes no result.
//
//go:noescape
func prefetch(data []byte)
