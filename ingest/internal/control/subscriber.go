package control

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/enrol"
	"github.com/imaflow/imaflow/ingest/internal/topic"
)

// A poll fetches the newest bulletins, whatever lies before them. That bounds its cost
// however large the fleet. A request that falls outside is made again while its stream is broken.
const (
	window      = 32
	windowBytes = 192 << 10
	// maxFetches lets a host that starts while a fleet is enrolling catch up in one poll.
	maxFetches = 6
)

// Position is a place in the control topic.
type Position struct {
	Partition int   `json:"partition"`
	Offset    int64 `json:"offset"`
}

// Subscriber is a host's side of the control topic.
type Subscriber struct {
	topic *topic.Topic
	host  string

	next   Position
	polled time.Time

	beacon []byte
	issued time.Time

	enrols  bool
	offered Position
	// awaited holds the tags of the challenges that the host can answer, and challenge the last that came.
	awaited   []string
	challenge *enrol.Challenge
}

// NewSubscriber returns a subscriber that takes the requests before answered as dealt with.
func NewSubscriber(cluster ingest.Cluster, host string, answered Position) *Subscriber {
	return &Subscriber{topic: topic.Open(cluster.Brokers, cluster.Transport(), cluster.Topics().Control), host: host, next: answered}
}

// Close releases the subscriber's connections.
func (s *Subscriber) Close() { s.topic.Close() }

// Position returns the place after the last bulletin read.
func (s *Subscriber) Position() Position { return s.next }

// Beacon returns the newest beacon, or nil if it is older than maxAge. Quoting an old one would
// make an honest host look stale after every outage of the processors.
func (s *Subscriber) Beacon(maxAge time.Duration) []byte {
	// The monotonic clock stops during a suspend, and the wall clock can be set back.
	if max(time.Since(s.issued), time.Since(s.issued.Round(0))) > maxAge {
		return nil
	}
	return s.beacon
}

// Enrols reports whether the processors list endorsement keys.
func (s *Subscriber) Enrols() bool { return s.enrols }

// IgnoreOffersBefore takes the requests for an offer, and the challenges, before that place as dealt with.
func (s *Subscriber) IgnoreOffersBefore(p Position) { s.offered = p }

// Await makes Poll keep the challenges with these tags.
func (s *Subscriber) Await(tags []string) { s.awaited = tags }

// TakeChallenge returns the newest challenge that has come since the last call, or nil.
func (s *Subscriber) TakeChallenge() *enrol.Challenge {
	c := s.challenge
	s.challenge = nil
	return c
}

func (s *Subscriber) keepChallenge(challenges []*enrol.Challenge) {
	for _, c := range challenges {
		if c != nil && slices.Contains(s.awaited, c.Tag) {
			s.challenge = c
		}
	}
}

// Poll reads what is new, and returns what it asks of this boot.
func (s *Subscriber) Poll(ctx context.Context, bootID string) (asked Requests, err error) {
	started := time.Now()
	partitions, err := s.topic.Partitions(ctx)
	if err != nil {
		return asked, err
	}
	partition := topic.PartitionOf([]byte(s.host), partitions)
	first, end, err := s.topic.Bounds(ctx, partition)
	if err != nil {
		return asked, err
	}
	if partition != s.next.Partition || s.next.Offset > end {
		s.next, s.polled = Position{Partition: partition}, time.Time{}
	}
	from := max(first, end-window, s.next.Offset)
	if s.beacon == nil {
		// The last bulletin is wanted for its beacon, even if it was read before a restart.
		from = max(first, min(from, end-1))
	}
	tag, offer, unread, answered := resendTag(s.host, bootID), offerTag(s.host), s.next.Offset, s.offered.Offset
	if s.offered.Partition != partition || answered > end {
		s.offered, answered = Position{}, 0
	}
	for fetches := 0; from < end && fetches < maxFetches; fetches++ {
		err = s.topic.Read(ctx, partition, from, windowBytes, func(offset int64, value []byte) {
			s.next.Offset = offset + 1
			var b bulletin
			if json.Unmarshal(value, &b) != nil || b.Version != bulletinVersion {
				return
			}
			s.keep([]byte(b.Beacon), offset >= unread)
			if s.enrols = b.Enrols; offset >= unread {
				if offset >= answered {
					asked.Offer = asked.Offer || slices.Contains(b.Offer, offer)
					s.keepChallenge(b.Challenges)
				}
				asked.Resend = asked.Resend || slices.Contains(b.Resend, tag)
				asked.FirmwareLog = asked.FirmwareLog || slices.Contains(b.FirmwareLog, tag)
			}
		})
		if err != nil || s.next.Offset <= from {
			break
		}
		from = s.next.Offset
	}
	if err == nil && s.next.Offset >= end {
		s.polled = started
	}
	return asked, err
}

// keep dates a beacon on this host's clock, which may be wrong: one that has appeared since the
// last poll was issued between then and now, whatever time it claims.
func (s *Subscriber) keep(beacon []byte, unread bool) {
	_, issued, ok := parseBeacon(beacon)
	if !ok {
		return
	}
	now := time.Now()
	age := now.Sub(issued)
	if unread && !s.polled.IsZero() {
		sincePoll := now.Sub(s.polled)
		if age < 0 || age > sincePoll {
			age = sincePoll
		}
	}
	s.beacon, s.issued = beacon, now.Add(-max(age, 0))
}
