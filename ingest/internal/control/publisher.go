package control

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/enrol"
	"github.com/imaflow/imaflow/ingest/internal/topic"
)

const (
	requestInterval = 2 * time.Second
	// maxWaiting bounds the queue. A request past it is dropped, and made again while its stream is broken.
	maxWaiting = 1 << 18
)

// Publisher is a processor's side of the control topic.
type Publisher struct {
	// Enrols tells hosts that endorsement keys are listed. It must be set before Run.
	Enrols bool

	topic  *topic.Topic
	secret []byte

	mu sync.Mutex
	// waiting holds the boot that each wish is about, and order those wishes, oldest first.
	waiting map[wish]string
	order   []wish

	notices notices
	// paces has one for each partition. Only Publish uses it.
	paces []pace
	now   func() time.Time
}

// wish is one thing that is wanted of a host: its firmware log, or else a resend.
type wish struct {
	host        string
	firmwareLog bool
}

// NewPublisher returns a publisher of beacons made with the secret.
func NewPublisher(cluster ingest.Cluster, secret []byte) *Publisher {
	return &Publisher{
		topic:   topic.Open(cluster.Brokers, cluster.Transport(), cluster.Topics().Control),
		secret:  secret,
		waiting: make(map[wish]string),
		notices: notices{first: make(chan struct{}, 1)},
		now:     time.Now,
	}
}

// Resend queues a request that the host send this boot's log again. Any goroutine may call it, and
// it does not wait for Kafka. A host has one place in the queue, so it cannot crowd out others.
func (p *Publisher) Resend(host, bootID string) { p.queue(request{wish{host: host}, bootID}) }

// WantFirmwareLog queues a request for this boot's firmware log and command line, as Resend does.
func (p *Publisher) WantFirmwareLog(host, bootID string) {
	p.queue(request{wish{host: host, firmwareLog: true}, bootID})
}

// WantOffer queues a request that the host offer its keys, as Resend does.
func (p *Publisher) WantOffer(host string) { p.notices.ask(host, p.now()) }

// Challenge queues the reply to a host's offer.
func (p *Publisher) Challenge(host string, c *enrol.Challenge) { p.notices.add(notice{host, c}) }

func (p *Publisher) queue(r request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, queued := p.waiting[r.wish]; !queued {
		if len(p.order) >= maxWaiting {
			return
		}
		p.order = append(p.order, r.wish)
	}
	p.waiting[r.wish] = r.bootID
}

// Run publishes a beacon at once and then about every interval, and requests as they come, until
// ctx ends. It then publishes once more what is waiting, and closes the publisher.
func (p *Publisher) Run(ctx context.Context, interval time.Duration, log *slog.Logger) {
	defer p.topic.Close()
	var lastBeacon time.Time
	failing := false
	for ctx.Err() == nil {
		beaconDue := time.Since(lastBeacon) >= interval
		err := p.Publish(ctx, beaconDue)
		if err == nil && beaconDue {
			lastBeacon = time.Now()
		}
		if err != nil && !failing && ctx.Err() == nil {
			log.Warn("hosts get no beacons or resend requests", "error", err)
		}
		failing = err != nil
		// Jitter keeps one processor's bulletins from always falling outside the hosts' window.
		pause := min(interval, requestInterval)
		earliest := time.Now().Add(leastPause)
		select {
		case <-ctx.Done():
		case <-time.After(pause/2 + rand.N(pause+1)):
		case <-p.notices.first:
			time.Sleep(time.Until(earliest))
		}
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = p.Publish(last, false) // A request that is lost is made again.
}

// Publish writes one bulletin to each partition that has requests waiting, or to all of them.
func (p *Publisher) Publish(ctx context.Context, everywhere bool) error {
	if !everywhere && p.idle() {
		return nil
	}
	partitions, err := p.topic.Partitions(ctx)
	if err != nil {
		return err
	}
	beacon := string(NewBeacon(p.secret, time.Now()))
	room, err := p.roomForNotices(ctx, partitions, everywhere)
	failures, notices := []error{err}, p.notices.take(room)
	for partition, requests := range p.take(partitions) {
		if len(requests)+len(notices[partition]) == 0 && !everywhere {
			continue
		}
		if err := p.write(ctx, partition, beacon, requests, notices[partition]); err != nil {
			failures = append(failures, err)
			for _, r := range requests {
				p.queue(r)
			}
			for _, n := range notices[partition] {
				p.notices.add(n)
			}
		}
	}
	return errors.Join(failures...)
}

// roomForNotices returns the bytes that each partition can take now.
func (p *Publisher) roomForNotices(ctx context.Context, partitions int, withBeacon bool) ([]int, error) {
	room := make([]int, partitions)
	if p.notices.empty() {
		return room, nil
	}
	if len(p.paces) != partitions {
		p.paces = make([]pace, partitions)
	}
	var failures []error
	for partition := range room {
		if _, end, err := p.topic.Bounds(ctx, partition); err != nil {
			failures = append(failures, err)
		} else {
			room[partition] = p.paces[partition].room(end, p.now(), withBeacon)
		}
	}
	return room, errors.Join(failures...)
}

type request struct {
	wish
	bootID string
}

func (p *Publisher) write(ctx context.Context, partition int, beacon string, requests []request, notices []notice) error {
	b := bulletin{Version: bulletinVersion, Beacon: beacon, Enrols: p.Enrols}
	for _, n := range notices {
		if n.challenge == nil {
			b.Offer = append(b.Offer, offerTag(n.host))
		} else {
			b.Challenges = append(b.Challenges, n.challenge)
		}
	}
	for _, r := range requests {
		if tag := resendTag(r.host, r.bootID); r.firmwareLog {
			b.FirmwareLog = append(b.FirmwareLog, tag)
		} else {
			b.Resend = append(b.Resend, tag)
		}
	}
	value, err := json.Marshal(b)
	if err != nil {
		return err
	}
	return p.topic.Append(ctx, partition, kafka.Message{Key: []byte("bulletin"), Value: value})
}

func (p *Publisher) idle() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.order) == 0 && p.notices.empty()
}

// take removes from the queue as many of the oldest requests as one bulletin a partition holds.
func (p *Publisher) take(partitions int) [][]request {
	p.mu.Lock()
	defer p.mu.Unlock()
	taken := make([][]request, partitions)
	rest := p.order[:0]
	for _, w := range p.order {
		partition := topic.PartitionOf([]byte(w.host), partitions)
		if len(taken[partition]) == maxRequests {
			rest = append(rest, w)
			continue
		}
		taken[partition] = append(taken[partition], request{w, p.waiting[w]})
		delete(p.waiting, w)
	}
	p.order = rest
	return taken
}
