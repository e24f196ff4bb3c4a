package processor

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/ingest/processor/internal/feed"
	"github.com/imaflow/imaflow/ingest/processor/internal/flush"
	"github.com/imaflow/imaflow/ingest/processor/internal/group"
	"github.com/imaflow/imaflow/ingest/processor/internal/handover"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/ingest/processor/internal/sweep"
	"github.com/imaflow/imaflow/ingest/processor/internal/worker"
)

// session is a processor's part in one generation of the group. No host outlives it in memory,
// because another processor may own that host in between.
type session struct {
	*processor
	generation *group.Generation
	workers    int
	surveyor   *handover.Surveyor
	rivals     handover.Rivals
	keys       *keydir.Watch
}

func newSession(p *processor, generation *group.Generation) *session {
	return &session{processor: p, generation: generation, workers: min(p.Workers, len(generation.Assigned)), surveyor: handover.NewSurveyor()}
}

// run works until the process stops or the generation is no longer current.
func (s *session) run(process context.Context) error {
	s.log.Info("partitions assigned", "generation", s.generation.ID, "partitions", fmt.Sprint(s.generation.Partitions()))
	s.metrics.Rebalances.Inc()
	s.metrics.Partitions.Set(float64(len(s.generation.Assigned)))
	defer s.metrics.ForgetAssignment()

	s.keys = keydir.Dir(s.KeyDir).Watch()
	defer s.keys.Close()

	reading, stopReading := context.WithCancel(process)
	defer stopReading()
	storing, stopStoring := context.WithCancel(context.WithoutCancel(process))
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stopStoring()
	tasks.Go(func() { s.surveyor.Run(reading, s.logs, s.Group, s.health) })
	if s.Listen != "" && s.workers > 0 {
		tasks.Go(func() { s.reportLag(reading) })
		tasks.Go(func() { s.reportHosts(reading) })
	}
	tasks.Go(func() {
		s.generation.AwaitEnd(reading)
		stopReading()
		limit := s.DrainTimeout
		if process.Err() == nil {
			limit = min(limit, s.SessionTimeout/2) // Heartbeats have stopped.
		}
		pace.Sleep(storing, limit)
		stopStoring()
	})

	s.verdicts.rivals.Store(&s.rivals)
	mailboxes := s.startSweeps(reading, &tasks)
	var workers errgroup.Group
	var unstored atomic.Bool
	for index := range s.workers {
		workers.Go(func() error {
			defer stopReading()
			err := worker.Run(reading, storing, s.workerConfig(mailboxes[index]), s.share(index))
			if errors.Is(err, context.Canceled) {
				unstored.Store(true)
			} else if !errors.Is(err, group.ErrRebalance) {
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

func (s *session) workerConfig(mailbox *sweep.Mailbox) *worker.Config {
	return &worker.Config{
		Verify: s.Verify, Policy: s.policy, Keys: s.keys, BeaconSecret: s.secret, Registrar: s.registrar,
		Beacons: fetch.Client{Kafka: s.logs.Kafka, Topic: s.hostTopics().Control}, BeaconInterval: s.BeaconInterval,
		Fetcher:   &feed.Fetcher{Topic: s.logs, Group: s.Group, Partitions: len(s.generation.Assigned), Health: s.health, Metrics: s.metrics, Log: s.log},
		Standings: s.standings, Sweeps: mailbox, Surveyor: s.surveyor, Warnings: s.rivals.Join(), Commit: s.generation.Commit,
		To: &flush.Destinations{
			Store: s.Store, Kafka: s.logs.Kafka, Topics: s.topics.Names, Resend: s.publisher.Resend,
			WantFirmwareLog: s.publisher.WantFirmwareLog, WantOffer: s.publisher.WantOffer, Verdicts: s.verdicts.topic, Confirm: s.generation.Confirm,
		},
		MaxHosts: max(s.MaxHosts/s.workers, 1), MaxHostBytes: s.MaxHostBytes / int64(s.workers),
		FlushInterval: s.FlushInterval, HandoverTimeout: s.HandoverTimeout, LivenessGrace: s.LivenessGrace,
		Health: s.health, Metrics: s.metrics, Log: s.log, Sampled: s.sampled,
	}
}

// share returns one worker's partitions, with the offsets to start from.
func (s *session) share(index int) map[int32]int64 {
	offsets := make(map[int32]int64)
	for assigned, i := s.generation.Assigned, index; i < len(assigned); i += s.workers {
		offsets[assigned[i].Partition] = assigned[i].Offset
	}
	return offsets
}
