package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	heapHeadroom = 40 << 20
	minGCPercent = 8
	heapInterval = 250 * time.Millisecond
)

// boundHeapGrowth keeps a large heap from doubling between collections, since it is mostly hosts
// that stay. Unlike a memory limit, it cannot make the collector run without pause.
func boundHeapGrowth(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current := 100; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(heapInterval):
		}
		metrics.Read(live)
		if percent := max(int(100*heapHeadroom/max(live[0].Value.Uint64(), heapHeadroom)), minGCPercent); percent != current {
			current = percent
			debug.SetGCPercent(percent)
		}
	}
}
