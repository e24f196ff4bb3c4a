//go:build !linux

package keydir

type notifier struct{}

func newNotifier(string) *notifier { return nil }

func (*notifier) drain() (changed, alive bool) { return false, false }

func (*notifier) close() {}
