package processor

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"sync"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/verify"
)

const (
	// One pass reads about this much, in equal shares from each partition so that none starves another.
	passMessages = 4096
	passBytes    = 4 << 20
	idleTick     = 50 * time.Millisecond
)

// message is a record on its way through one pass.
type message struct {
	fetch.Record
	partition *partition
	host      *resident
	// next is the host's following message in this pass.
	next *message
	// cleared means that it has waited for the other partitions already.
	cleared bool
}

func (m *message) position() verify.Position {
	return verify.Position{Partition: m.partition.id, Offset: m.Offset}
}

func (m *message) time() time.Time { return time.UnixMilli(m.Time).UTC() }

// worker verifies the messages of some partitions. Its fetchers and its flusher run beside it.
type worker struct {
	*session
	offsets    map[int32]int64
	partitions []*partition
	wake       chan struct{}
	hosts      *residents
	round      round
	flushState

	suspects *suspects
	focus    focus
	loading  *task
	busy     *watchdog

	inflater fetch.Inflater
	records  []fetch.Record
	messages []message
	// turn is the partition that the next pass starts with.
	turn                     int
	lastSurvey               *progress.Survey
	nextReview, nextLiveness time.Time
}

func newWorker(s *session, offsets map[int32]int64, known *suspects) *worker {
	w := &worker{
		session: s, offsets: offsets, suspects: known, wake: make(chan struct{}, 1),
		hosts: newResidents(max(s.MaxHosts/s.workers, 1), s.MaxHostBytes/int64(s.workers), s.metrics),
		round: newRound(s.processor), flushState: newFlushState(s.processor),
		loading: s.health.task("load checkpoints"), busy: s.health.watchdog(),
	}
	for id := range offsets {
		w.partitions = append(w.partitions, newPartition(id))
	}
	return w
}

// run works until reading ends, and then stores what it has unless storing ends first.
func (w *worker) run(reading, storing context.Context) error {
	defer w.close()
	var tasks sync.WaitGroup
	defer tasks.Wait()
	reading, stopReading := context.WithCancel(reading)
	defer stopReading()
	storing, stopStoring := context.WithCancelCause(storing)
	defer stopStoring(nil)

	for _, p := range w.partitions {
		tasks.Go(func() { w.fetchPartition(reading, p, w.offsets[p.id], w.wake) })
	}
	tasks.Go(func() {
		stopStoring(w.flushOutputs(storing))
		stopReading()
	})
	return w.work(reading, storing)
}

func (w *worker) close() {
	w.loading.end()
	w.busy.end()
	w.hosts.drop()
	w.closeOutputs()
	for _, p := range w.partitions {
		for _, h := range p.held {
			w.metrics.held.Sub(float64(len(h.records)))
		}
	}
}

func (w *worker) work(reading, storing context.Context) (err error) {
	defer catch(&err)
	tick := time.NewTicker(min(idleTick, w.FlushInterval))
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
	return w.drain(storing)
}

// pass handles what has arrived, and reports whether anything had.
func (w *worker) pass(ctx context.Context) (bool, error) {
	w.round.usePolicy(w.policy.Load())
	worked := w.gather()
	if err := w.handle(ctx, w.messages); err != nil {
		return false, err
	}
	for _, p := range w.partitions {
		p.advance()
	}
	if err := w.releaseHolds(ctx); err != nil {
		return false, err
	}
	if err := w.checkLiveness(ctx); err != nil {
		return false, err
	}
	return worked, w.flushIfDue(ctx)
}

// gather fills w.messages, and reports whether any partition had a delivery.
func (w *worker) gather() (worked bool) {
	clear(w.messages)
	w.messages = w.messages[:0]
	w.inflater.Reset()
	total := 0
	for range w.partitions {
		if total >= 2*passBytes || len(w.messages) >= 2*passMessages {
			break // Some batch was far larger than its share.
		}
		p := w.partitions[w.turn]
		w.turn = (w.turn + 1) % len(w.partitions)
		if p.heldBytes > w.holdBudget() || p.next() == nil {
			continue
		}
		worked = true
		total += w.gatherFrom(p)
	}
	w.metrics.messages.Add(float64(len(w.messages)))
	w.metrics.bytes.Add(float64(total))
	return worked
}

func (w *worker) gatherFrom(p *partition) (size int) {
	count, inflated := 0, w.inflater.Len()
	for p.reading.Len() > 0 && count <= passMessages/len(w.partitions) &&
		max(size, w.inflater.Len()-inflated) <= passBytes/len(w.partitions) {
		w.records = p.reading.Read(w.records[:0], &w.inflater)
		for i := range w.records {
			w.messages = append(w.messages, message{Record: w.records[i], partition: p})
			size += w.records[i].Size()
		}
		count += len(w.records)
		clear(w.records)
	}
	return size
}

// handle applies, holds or rejects each message. It goes in waves of one message a host: each is
// then checked against its host's latest state, and the hosts' PCR chains run side by side.
func (w *worker) handle(ctx context.Context, messages []message) error {
	for wave := w.queueByHost(messages); len(wave) > 0; {
		following := wave[:0]
		for i, m := range wave {
			if m.host.stale {
				if err := w.load(ctx, senders(wave[i:])); err != nil {
					return err
				}
			}
			w.admit(m)
			if m.next != nil {
				following = append(following, m.next)
			}
			if w.round.full() {
				w.verifyRound()
			}
			if err := w.makeRoom(ctx); err != nil {
				return err
			}
		}
		w.verifyRound()
		wave = following
	}
	return nil
}

func senders(messages []*message) iter.Seq[*resident] {
	return func(yield func(*resident) bool) {
		for _, m := range messages {
			if !yield(m.host) {
				return
			}
		}
	}
}

// queueByHost links each host's messages, and returns the first of each.
func (w *worker) queueByHost(messages []message) (first []*message) {
	for i := range messages {
		m := &messages[i]
		if m.host = w.hosts.find(m.Key); m.host == nil {
			var parsed ingest.Message
			if err := parsed.Unmarshal(m.Key, nil, nil); parsed.Host == "" {
				w.reject(m, cmp.Or(m.Err, err))
				continue
			}
			m.host = w.hosts.add(parsed.Host)
		}
		if m.host.last == nil {
			first = append(first, m)
		} else {
			m.host.last.next = m
		}
		m.host.last = m
	}
	for _, m := range first {
		m.host.last = nil
	}
	return first
}
