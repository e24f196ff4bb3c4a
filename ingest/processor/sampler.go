package processor

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const sampledPerSecond = 20

// sampler passes on a few log lines a second, and says how many it left out.
type sampler struct {
	slog.Handler

	mu               sync.Mutex
	second           time.Time
	passed, withheld int
}

func (s *sampler) Handle(ctx context.Context, record slog.Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if record.Time.Sub(s.second) >= time.Second {
		s.second, s.passed = record.Time, 0
	}
	if s.passed == sampledPerSecond {
		s.withheld++
		return nil
	}
	if s.withheld > 0 {
		record.AddAttrs(slog.Int("lines_left_out", s.withheld))
	}
	s.passed, s.withheld = s.passed+1, 0
	return s.Handler.Handle(ctx, record)
}
