package control

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/enrol"
)

// rsaChallenge has the size of one for an RSA-2048 key, the largest that agents offer.
func rsaChallenge(host string) *enrol.Challenge {
	return &enrol.Challenge{Tag: enrol.Tag(host, nil, nil), Time: 1_800_000_000_000, Credential: make([]byte, 52), Seed: make([]byte, 256)}
}

func TestNoticesReachOnlyTheirHost(t *testing.T) {
	c := newChannel(t, 3)
	c.WantOffer("a")
	c.Challenge("b", rsaChallenge("b"))
	c.WantOffer("b")
	c.check(c.Publish(t.Context(), false))
	for _, host := range []string{"a", "b", "c"} {
		s := c.subscribe(host, Position{})
		s.Await([]string{rsaChallenge(host).Tag})
		asked, err := s.Poll(t.Context(), "1")
		if challenge := s.TakeChallenge(); err != nil || asked != (Requests{Offer: host == "a"}) || (challenge != nil) != (host == "b") {
			t.Errorf("%s gets %+v, %v, %v", host, asked, challenge, err)
		}
	}
	for i := range 100 {
		c.Challenge("a", rsaChallenge(fmt.Sprint(i)))
	}
	if len(c.notices.order) != maxChallenges {
		t.Errorf("one host has %d challenges queued", len(c.notices.order))
	}
}

func TestFrequentBeaconsHoldNoChallengeUp(t *testing.T) {
	c, now := newChannel(t, 1), time.Unix(0, 0)
	c.now = func() time.Time { return now }
	for i := range 10 {
		c.Challenge("a", rsaChallenge(fmt.Sprint(i)))
		now = now.Add(200 * time.Millisecond)
		if c.check(c.Publish(t.Context(), true)); !c.idle() {
			t.Fatalf("challenge %d did not go with the next beacon", i)
		}
	}
}

// Each poll of the first release is one fetch of the window. It must miss no bulletin while a
// fleet enrols, however many processors there are.
func TestAFleetEnrolsWithinTheWindow(t *testing.T) {
	const hosts, pollInterval = 10_000, 10 * time.Second
	for _, layout := range [][2]int{{1, 1}, {8, 1}, {8, 12}} {
		processors, partitions := layout[0], layout[1]
		c, now := newChannel(t, partitions), time.Unix(0, 0)
		publishers := make([]*Publisher, processors)
		for i := range publishers {
			publishers[i] = NewPublisher(c.cluster, secret)
			publishers[i].now = func() time.Time { return now }
			t.Cleanup(publishers[i].topic.Close)
		}
		for i := range hosts {
			host := fmt.Sprint("host-", i)
			publishers[i%processors].Challenge(host, rsaChallenge(host))
		}
		next := make([]int64, partitions)
		delivered, largest := 0, 0
		for turn := 1; delivered < hosts; turn++ {
			now = now.Add(requestInterval / time.Duration(processors))
			c.check(publishers[turn%processors].Publish(t.Context(), false))
			if now.Sub(time.Unix(0, 0))%pollInterval != 0 {
				continue
			}
			for partition := range partitions {
				_, end, err := c.topic.Bounds(t.Context(), partition)
				c.check(err)
				if end-next[partition] > window || now.Unix() > int64(600/partitions) {
					t.Fatalf("%d processors: after %d s, %d bulletins in one interval and %d challenges in all", processors, now.Unix(), end-next[partition], delivered)
				}
				if end == next[partition] {
					continue
				}
				size := 0
				c.check(c.topic.Read(t.Context(), partition, next[partition], windowBytes, func(offset int64, value []byte) {
					var b bulletin
					c.check(json.Unmarshal(value, &b))
					if b.Version != 1 || NewChecker(secret).Issued([]byte(b.Beacon)).IsZero() {
						t.Errorf("bulletin %d is of no use to the first release", offset)
					}
					next[partition], size, delivered = offset+1, size+len(value), delivered+len(b.Challenges)
				}))
				if largest = max(largest, size); next[partition] != end {
					t.Fatalf("%d processors: one fetch of %d bytes ends %d bulletins short", processors, size, end-next[partition])
				}
			}
		}
		if delivered != hosts || slices.ContainsFunc(publishers, func(p *Publisher) bool { return !p.idle() }) {
			t.Errorf("%d challenges were delivered", delivered)
		}
		t.Logf("%d processors, %d partitions: %d s, at most %d bytes in %s", processors, partitions, now.Unix(), largest, pollInterval)
	}
}
