package processor

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/handover"
	"github.com/imaflow/imaflow/ingest/processor/internal/sweep"
	"github.com/imaflow/imaflow/sink"
)

// usualVerdictTTL is what the engine takes where none is set.
const usualVerdictTTL = 5 * time.Minute

// verdicts holds what a processor needs to keep verdicts current, beside its workers.
type verdicts struct {
	// store is nil if the Store keeps none.
	store   sink.VerdictStore
	topic   *announce.Switch
	watcher *announce.Watcher
	// rivals are the workers of the present session, if there has been one.
	rivals atomic.Pointer[handover.Rivals]
}

// startVerdicts finds out how much of the work on verdicts Kafka and the store allow.
func (p *processor) startVerdicts(ctx context.Context, tasks *sync.WaitGroup) {
	name := p.topics.Names.Verdicts
	v := &p.verdicts
	v.topic = &announce.Switch{Topic: name, Log: p.log, Gauge: p.metrics.VerdictTopic}
	v.watcher = &announce.Watcher{
		Topic: fetch.Client{Kafka: p.logs.Kafka, Topic: name}, Memory: cmp.Or(p.Verify.VerdictTTL, usualVerdictTTL), Health: p.health, Log: p.log,
		Doubted: func(host string, version uint64) {
			if rivals := v.rivals.Load(); rivals != nil {
				rivals.Published(host, version)
			}
		},
	}
	if lack := p.topics.VerdictsLack; lack != nil {
		v.topic.TurnOff(lack)
	}
	switch store, ok := p.Store.(sink.VerdictStore); {
	case !ok:
	case !store.KeepsVerdicts():
		// It could not tell that a host has been retired. The store has said what it lacks.
		v.topic.Silence()
	default:
		v.store = store
		if v.topic.On() {
			tasks.Go(func() { v.watcher.Run(ctx) })
		}
	}
}

// startSweeps returns each worker's mailbox, which is nil if the store keeps no verdicts.
func (s *session) startSweeps(ctx context.Context, tasks *sync.WaitGroup) []*sweep.Mailbox {
	s.catchUpWithActions(ctx)
	boxes := make([]*sweep.Mailbox, s.workers)
	if s.verdicts.store == nil || s.workers == 0 {
		return boxes
	}
	sweeper := &sweep.Sweeper{
		Store: s.verdicts.store, Logs: s.logs, Policy: s.policy, Standings: s.standings, Watcher: s.verdicts.watcher,
		Mailboxes: map[int32]*sweep.Mailbox{}, Health: s.health, Metrics: s.metrics,
	}
	for index := range boxes {
		boxes[index] = new(sweep.Mailbox)
		for partition := range s.share(index) {
			sweeper.Mailboxes[partition] = boxes[index]
		}
	}
	tasks.Go(func() { sweeper.Run(ctx) })
	return boxes
}
