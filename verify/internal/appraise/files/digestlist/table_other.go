//go:build !linux

package digestlist

func newTable(size int) []key { return make([]key, size) }
