package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// untilHangUp makes a closed terminal clean up as Ctrl-C does, except under nohup.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) {
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}

// whileGoRunLives ends when the `go run` that started this process does, because that passes on no
// signal. Any other parent may have meant to leave the servers running. It needs Linux's /proc.
func whileGoRunLives(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := context.WithCancel(ctx)
	parent := os.Getppid()
	if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", parent)); string(name) == "go\n" {
		go func() {
			defer stop()
			for ctx.Err() == nil && os.Getppid() == parent {
				time.Sleep(200 * time.Millisecond)
			}
		}()
	}
	return ctx, stop
}
