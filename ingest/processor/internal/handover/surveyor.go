package handover

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
)

const (
	surveyInterval = 100 * time.Millisecond
	reviewInterval = time.Second
)

// Surveyor follows the whole group's progress for as long as some worker holds messages back.
type Surveyor struct {
	latest atomic.Pointer[progress.Survey]
	wanted pace.Signal
}

// NewSurveyor returns a surveyor that the workers of one generation share.
func NewSurveyor() *Surveyor { return &Surveyor{wanted: pace.NewSignal()} }

// Run takes surveys until ctx ends.
func (s *Surveyor) Run(ctx context.Context, logs fetch.Client, group string, monitor *health.Monitor) {
	surveying := monitor.Task("read offsets")
	defer surveying.End()
	for pace.Sleep(ctx, surveyInterval) {
		select {
		case <-ctx.Done():
			return
		case <-s.wanted:
		}
		_ = surveying.Retry(ctx, health.KafkaTimeout, func(ctx context.Context) error {
			survey, err := progress.Take(ctx, logs, group)
			if err == nil {
				s.latest.Store(survey)
			}
			return err
		})
	}
}

// Schedule tells one worker when its holds are worth a review.
type Schedule struct {
	Surveyor *Surveyor

	survey *progress.Survey
	next   time.Time
}

// Due asks for a survey, and reports whether one has arrived or the next review's time has come.
func (s *Schedule) Due() bool {
	s.Surveyor.wanted.Raise()
	survey := s.Surveyor.latest.Load()
	if survey == s.survey && time.Now().Before(s.next) {
		return false
	}
	s.survey, s.next = survey, time.Now().Add(reviewInterval)
	return true
}

// Hasten makes the next review due at once.
func (s *Schedule) Hasten() { s.next = time.Time{} }

// Review returns what a partition's holds are to be judged against.
func (s *Schedule) Review(partition int32) *Review {
	r := &Review{now: time.Now()}
	if s.survey != nil {
		r.taken, r.others = s.survey.Taken, s.survey.Beside(partition)
	}
	return r
}
