package processor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/segmentio/kafka-go"
	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/progress"
)

const (
	surveyInterval = 100 * time.Millisecond
	watchInterval  = time.Second
)

// errRebalance ends a session in good order, so that the group is joined again.
var errRebalance = errors.New("the consumer group is rebalancing")

// session is a processor's part in one generation of the group. No host outlives it in memory,
// because another processor may own that host in between.
type session struct {
	*processor
	generation *kafka.Generation
	assigned   []kafka.PartitionAssignment
	// shared is how many partitions this processor shared out, if it leads the group.
	shared  *int
	workers int

	survey       atomic.Pointer[progress.Survey]
	surveyWanted chan struct{}
}

func newSession(p *processor, generation *kafka.Generation, shared *int) *session {
	assigned := slices.Clone(generation.Assignments[ingest.TopicLogs])
	slices.SortFunc(assigned, func(a, b kafka.PartitionAssignment) int { return a.ID - b.ID })
	return &session{
		processor: p, generation: generation, assigned: assigned, shared: shared,
		workers: min(p.Workers, len(assigned)), surveyWanted: make(chan struct{}, 1),
	}
}

func (s *session) partitionIDs() []int32 {
	ids := make([]int32, len(s.assigned))
	for i, partition := range s.assigned {
		ids[i] = int32(partition.ID)
	}
	return ids
}

// run works until the process stops or the generation is no longer current.
func (s *session) run(process, current context.Context) error {
	s.log.Info("partitions assigned", "generation", s.generation.ID, "partitions", fmt.Sprint(s.partitionIDs()))
	s.metrics.rebalances.Inc()
	s.metrics.partitions.Set(float64(len(s.assigned)))
	defer s.metrics.forgetAssignment()

	reading, stopReading := context.WithCancel(process)
	defer stopReading()
	storing, stopStoring := context.WithCancel(context.WithoutCancel(process))
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stopStoring()
	tasks.Go(func() { s.takeSurveys(reading) })
	if s.Listen != "" && s.workers > 0 {
		tasks.Go(func() { s.reportLag(reading) })
		tasks.Go(func() { s.reportHosts(reading) })
	}
	tasks.Go(func() {
		s.awaitRebalance(reading, current)
		stopReading()
		limit := s.DrainTimeout
		if process.Err() == nil {
			limit = min(limit, s.SessionTimeout/2) // Heartbeats have stopped.
		}
		sleep(storing, limit)
		stopStoring()
	})

	var workers errgroup.Group
	var unstored atomic.Bool
	for index := range s.workers {
		workers.Go(func() error {
			defer stopReading()
			err := s.superviseWorker(reading, storing, index)
			if errors.Is(err, context.Canceled) {
				unstored.Store(true)
			} else if !errors.Is(err, errRebalance) {
				return err
			}
			return nil
		})
	}
	err := workers.Wait()
	if err != nil {
		return err
	}
	<-reading.Done()
	if unstored.Load() && process.Err() != nil {
		return errors.New("stopped before the last results were stored and committed; their messages will be read again")
	}
	return nil
}

// awaitRebalance returns when the generation ends, or should because partitions were added.
func (s *session) awaitRebalance(ctx, current context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-current.Done():
			return
		case <-time.After(watchInterval):
		}
		if s.shared == nil {
			continue
		}
		if leaders, err := s.logs.Leaders(ctx); err == nil && len(leaders) > *s.shared {
			s.log.Info("partitions were added", "topic", ingest.TopicLogs, "partitions", len(leaders))
			return
		}
	}
}

// takeSurveys follows the group's progress for as long as some worker holds messages back.
func (s *session) takeSurveys(ctx context.Context) {
	surveying := s.health.task("read offsets")
	defer surveying.end()
	for sleep(ctx, surveyInterval) {
		select {
		case <-ctx.Done():
			return
		case <-s.surveyWanted:
		}
		_ = surveying.retry(ctx, kafkaTimeout, func(ctx context.Context) error {
			survey, err := progress.Take(ctx, s.logs, s.Group)
			if err == nil {
				s.survey.Store(survey)
			}
			return err
		})
	}
}

func (s *session) commit(ctx context.Context, marks map[int32]progress.Mark) error {
	if len(marks) == 0 {
		return nil
	}
	var commits []kafka.OffsetCommit
	for partition, mark := range marks {
		commits = append(commits, kafka.OffsetCommit{Partition: int(partition), Offset: mark.Commit, Metadata: mark.Metadata()})
	}
	response, err := s.kafka.OffsetCommit(ctx, &kafka.OffsetCommitRequest{
		GroupID: s.Group, GenerationID: int(s.generation.ID), MemberID: s.generation.MemberID,
		Topics: map[string][]kafka.OffsetCommit{ingest.TopicLogs: commits},
	})
	if err != nil {
		return err
	}
	for _, partition := range response.Topics[ingest.TopicLogs] {
		switch err := partition.Error; {
		case errors.Is(err, kafka.IllegalGeneration), errors.Is(err, kafka.UnknownMemberId), errors.Is(err, kafka.RebalanceInProgress):
			return final{errRebalance}
		case err != nil:
			return fmt.Errorf("partition %d: %w", partition.Partition, err)
		}
	}
	return nil
}

// notify wakes whoever waits on a channel of capacity one.
func notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
