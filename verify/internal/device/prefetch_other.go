//go:build !amd64 || purego

package device

// prefetch is only a hint, which this build does not give.
func prefetch([]byte) {}
