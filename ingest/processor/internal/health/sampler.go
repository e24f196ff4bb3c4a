package health

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const sampledPerSecond = 20

// Sampled returns a log that passes on a few lines a second, and says how many it left out.
func Sampled(log *slog.Logger) *slog.Logger { return slog.New(&sampler{Handler: log.Handler()}) }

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
