// Package sweep finds the hosts that must be judged again though they have sent nothing. It asks the
// store, which also has those that are not in memory, and ends the trust in them until that is done.
package sweep

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/topic"
	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/ingest/processor/internal/reload"
	"github.com/imaflow/imaflow/ingest/processor/internal/standing"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

const (
	lookInterval = 50 * time.Millisecond
	// A sweep misses what is being flushed, so more follow it, ever further apart.
	firstRepeat, lastRepeat = time.Second, time.Minute
	repeatGrowth            = 4
)

// A Task is a host to look at.
type Task struct {
	Host      string
	Partition int32
	// Beyond, unless it is zero, is a version that the host must pass for a verdict of it to count.
	Beyond uint64
	// Restate means that its verdict is to be stored and published even if it has not changed.
	Restate bool
}

// A Mailbox holds one worker's tasks from the last sweep. Its zero value is empty.
type Mailbox struct{ tasks atomic.Pointer[[]Task] }

// Take returns the tasks, which replace any that are left of the sweep before. They are sorted by host.
func (m *Mailbox) Take() (tasks []Task, fresh bool) {
	if m.tasks.Load() == nil {
		return nil, false
	}
	return *m.tasks.Swap(nil), true
}

// A Sweeper serves the workers of one generation.
type Sweeper struct {
	Store     sink.VerdictStore
	Logs      fetch.Client
	Policy    *reload.Value[verify.Policy]
	Standings *standing.Directory
	Watcher   *announce.Watcher
	// Mailboxes has the owner of each assigned partition.
	Mailboxes map[int32]*Mailbox
	Health    *health.Monitor
	Metrics   *metrics.Set
}

// terms are what a sweep was made under.
type terms struct {
	policy *verify.Policy
	book   *standing.Book
	finds  uint64
}

// Run sweeps at once, whenever the terms change or a waiver ends, and now and then, until ctx ends.
func (s *Sweeper) Run(ctx context.Context) {
	sweeping := s.Health.Task("find outdated verdicts")
	defer sweeping.End()
	var (
		last        terms
		next, lapse time.Time
		repeat      time.Duration
	)
	for first := true; first || pace.Sleep(ctx, lookInterval); first = false {
		now, current := time.Now(), terms{s.Policy.Load(), s.Standings.Load(), s.Watcher.Finds()}
		switch {
		case current != last || !lapse.IsZero() && now.After(lapse):
			last, lapse, repeat = current, current.book.NextLapse(now), firstRepeat
		case now.After(next):
			repeat = min(repeat*repeatGrowth, lastRepeat)
		default:
			continue
		}
		if sweeping.Retry(ctx, health.StoreTimeout, func(ctx context.Context) error { return s.sweep(ctx, current) }) != nil {
			return
		}
		next = time.Now().Add(repeat)
	}
}

func (s *Sweeper) sweep(ctx context.Context, t terms) error {
	var partitions []int32
	unseen := make(map[string]struct{})
	for host := range t.book.Listed() {
		unseen[host] = struct{}{}
	}
	// A listed host may send to any partition, so it takes them all to know that it never has.
	if len(unseen) == 0 {
		for id := range s.Mailboxes {
			partitions = append(partitions, id)
		}
	}
	var (
		tasks    []Task
		outdated []sink.Judgement
	)
	overtaken := s.Watcher.Overtaken()
	if err := s.Store.Judgements(ctx, partitions, func(j *sink.Judgement) {
		if delete(unseen, j.Host); s.Mailboxes[j.Partition] == nil {
			return
		}
		_, restate := overtaken[j.Host]
		task := Task{Host: j.Host, Partition: j.Partition, Restate: restate || j.Unsound}
		changed := j.Basis != t.policy.Basis(t.book.Of(j.Host))
		if changed && j.Trusted {
			outdated = append(outdated, *j)
		}
		if changed || j.Unsound {
			task.Beyond = j.Version
		}
		if changed || task.Restate {
			tasks = append(tasks, task)
		}
	}); err != nil {
		return err
	}
	if err := s.Store.MarkOutdated(ctx, outdated); err != nil {
		return err
	}
	tasks, err := s.addUnseen(ctx, tasks, unseen)
	if err == nil {
		s.deliver(tasks)
	}
	return err
}

// addUnseen gives each host that has never reported to the owner of the partition that its agent would choose.
func (s *Sweeper) addUnseen(ctx context.Context, tasks []Task, unseen map[string]struct{}) ([]Task, error) {
	if len(unseen) == 0 {
		return tasks, nil
	}
	leaders, err := s.Logs.Leaders(ctx)
	if err != nil || len(leaders) == 0 {
		return tasks, err
	}
	for host := range unseen {
		if home := int32(topic.PartitionOf([]byte(host), len(leaders))); s.Mailboxes[home] != nil {
			tasks = append(tasks, Task{Host: host, Partition: home})
		}
	}
	return tasks, nil
}

func (s *Sweeper) deliver(tasks []Task) {
	s.Metrics.Outdated.Set(float64(len(tasks)))
	// The store finds hosts that follow one another with the least reading.
	slices.SortFunc(tasks, func(a, b Task) int { return cmp.Compare(a.Host, b.Host) })
	shares := make(map[*Mailbox][]Task)
	for _, task := range tasks {
		box := s.Mailboxes[task.Partition]
		shares[box] = append(shares[box], task)
	}
	for box, share := range shares {
		box.tasks.Store(&share)
	}
}
