// Package worker verifies the messages of some partitions, and owns their hosts.
//
// A worker works in passes. A pass takes what its partitions have fetched, runs it through the engine
// in rounds, releases the messages whose wait is over, judges the hosts that are overdue or whose verdict is
// out of date, and flushes if that is due.
package worker

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/blackout"
	"github.com/imaflow/imaflow/ingest/processor/internal/deadline"
	"github.com/imaflow/imaflow/ingest/processor/internal/feed"
	"github.com/imaflow/imaflow/ingest/processor/internal/flush"
	"github.com/imaflow/imaflow/ingest/processor/internal/handover"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/ingest/processor/internal/registrar"
	"github.com/imaflow/imaflow/ingest/processor/internal/reload"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/ingest/processor/internal/round"
	"github.com/imaflow/imaflow/ingest/processor/internal/standing"
	"github.com/imaflow/imaflow/ingest/processor/internal/suspect"
	"github.com/imaflow/imaflow/ingest/processor/internal/sweep"
	"github.com/imaflow/imaflow/verify"
)

const idleTick = 100 * time.Millisecond

// Config sets up one worker.
type Config struct {
	Verify    verify.Config
	Policy    *reload.Value[verify.Policy]
	Keys      *keydir.Watch
	Standings *standing.Directory
	// Sweeps is nil if the store keeps no verdicts.
	Sweeps *sweep.Mailbox
	// BeaconSecret is what the processors' beacons are made with.
	BeaconSecret []byte
	Registrar    *registrar.Registrar
	// Beacons is the topic that the hosts read them from, and BeaconInterval how often they are published.
	Beacons        fetch.Client
	BeaconInterval time.Duration

	Fetcher  *feed.Fetcher
	Surveyor *handover.Surveyor
	Warnings *handover.Warnings
	To       *flush.Destinations
	Commit   flush.CommitFunc

	// MaxHosts and MaxHostBytes are one worker's share.
	MaxHosts     int
	MaxHostBytes int64
	// FlushInterval is zero for one that follows the load.
	FlushInterval, HandoverTimeout, LivenessGrace time.Duration

	Health  *health.Monitor
	Metrics *metrics.Set
	// Sampled is the log for what hosts can cause at any rate.
	Log, Sampled *slog.Logger
}

// Run works from these offsets until reading ends, and then stores what it has unless storing ends
// first. After a panic it starts again from its last commit.
func Run(reading, storing context.Context, config *Config, offsets map[int32]int64) error {
	suspects := suspect.NewList()
	for again := false; ; again = true {
		w := newWorker(config, offsets, suspects)
		for _, p := range w.inbox.partitions {
			if again {
				p.holds.SuspectAll()
			}
		}
		err := w.run(reading, storing, offsets)
		committed := w.close()
		panicked, ok := errors.AsType[*health.PanicError](err)
		if !ok {
			return err
		}
		config.Metrics.Panics.Inc()
		config.Log.Error("a worker failed; please report this", "panic", panicked.Value, "stack", string(panicked.Stack))
		if !suspects.Blame() {
			return err
		}
		for partition, mark := range committed {
			offsets[partition] = mark.Commit
		}
	}
}

// worker is one goroutine. Its fetchers and its flusher run beside it.
type worker struct {
	*Config
	inbox     inbox
	hosts     *resident.Cache
	loader    resident.Loader
	round     *round.Round
	reviews   handover.Schedule
	deadlines deadline.Watch
	// beaconOutageAt is set while the worker runs.
	beaconOutageAt func(time.Time) bool
	flusher        *flush.Flusher
	suspects       *suspect.List
	busy           *health.Watchdog
	wake           pace.Signal

	terms terms
	// tasks are what is left of the last sweep.
	tasks   []sweep.Task
	started time.Time

	// markedAt is when marks were last taken. A flush is then due, as soon as the flusher is idle.
	markedAt time.Time
	flushDue bool
	rhythm   rhythm
	// heardAt is when a message last came, and sharedAt when the group was last told of that.
	heardAt, sharedAt time.Time
}

func newWorker(c *Config, offsets map[int32]int64, suspects *suspect.List) *worker {
	loading := c.Health.Task("load checkpoints")
	rhythm := newRhythm(c.FlushInterval, &c.Verify)
	w := &worker{
		rhythm: rhythm,
		Config: c, started: time.Now(), suspects: suspects, busy: c.Health.Watchdog(), wake: pace.NewSignal(),
		hosts:   resident.NewCache(c.MaxHosts, c.MaxHostBytes, c.Metrics),
		round:   round.New(c.Verify, c.BeaconSecret, c.Registrar),
		reviews: handover.Schedule{Surveyor: c.Surveyor},
		deadlines: deadline.Watch{
			Store: c.To.Store, Task: loading, Interval: deadline.Interval(c.Verify), Hurry: 2 * rhythm.least, Grace: c.LivenessGrace,
		},
	}
	w.loader = resident.Loader{Cache: w.hosts, Store: c.To.Store, Task: loading, Log: c.Sampled}
	w.flusher = flush.New(flush.Config{To: c.To, Commit: c.Commit, Health: c.Health, Metrics: c.Metrics, Suspects: suspects, Done: w.wake})
	for id := range offsets {
		p := &partition{Partition: feed.NewPartition(id), holds: handover.NewHolds(c.Fetcher.Partitions, c.Metrics)}
		w.inbox.partitions = append(w.inbox.partitions, p)
		w.deadlines.Partitions = append(w.deadlines.Partitions, p.Partition)
	}
	return w
}

func (w *worker) run(reading, storing context.Context, offsets map[int32]int64) error {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	reading, stopReading := context.WithCancel(reading)
	defer stopReading()
	storing, stopStoring := context.WithCancelCause(storing)
	defer stopStoring(nil)

	blackouts := blackout.New(w.Beacons, w.BeaconInterval, w.Verify.MaxBeaconAge)
	w.beaconOutageAt = func(t time.Time) bool { return blackouts.Await(storing, t, w.Health, w.Sampled) }
	for _, p := range w.inbox.partitions {
		tasks.Go(func() { w.Fetcher.Run(reading, p.Partition, offsets[p.ID], w.wake) })
	}
	tasks.Go(func() {
		stopStoring(w.flusher.Run(storing))
		stopReading()
	})
	return w.work(reading, storing)
}

func (w *worker) close() (committed map[int32]progress.Mark) {
	w.loader.Task.End()
	w.busy.End()
	w.hosts.Drop()
	for _, p := range w.inbox.partitions {
		p.holds.Drop()
	}
	return w.flusher.Close()
}

func (w *worker) work(reading, storing context.Context) (err error) {
	defer health.Catch(&err)
	if err = w.takeTerms(reading); err == nil {
		w.loader.Preload(reading, w.inbox.ids())
	}
	tick := time.NewTicker(min(idleTick, w.rhythm.least))
	defer tick.Stop()
	for err == nil && reading.Err() == nil {
		var worked bool
		if worked, err = w.pass(reading); err == nil && !worked {
			select {
			case <-reading.Done():
			case <-w.wake:
			case <-tick.C:
			}
		}
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		return err
	}
	w.takeMarks()
	return w.flusher.Drain(storing)
}

// pass handles what has arrived, and reports whether anything had.
func (w *worker) pass(ctx context.Context) (bool, error) {
	if err := w.takeTerms(ctx); err != nil {
		return false, err
	}
	size, worked := w.inbox.gather()
	w.Warnings.Read(w.versionOf)
	if len(w.inbox.messages) > 0 {
		w.heardAt = time.Now()
	}
	w.Metrics.Messages.Add(float64(len(w.inbox.messages)))
	w.Metrics.Bytes.Add(float64(size))
	if err := w.handle(ctx, w.inbox.messages); err != nil {
		return false, err
	}
	for _, p := range w.inbox.partitions {
		p.Advance()
	}
	if err := w.releaseHolds(ctx); err != nil {
		return false, err
	}
	if err := w.judgeOverdue(ctx); err != nil {
		return false, err
	}
	more, err := w.doTasks(ctx)
	if err == nil {
		err = w.renew(ctx)
	}
	if err != nil {
		return false, err
	}
	return worked || more, w.flushIfDue(ctx)
}
