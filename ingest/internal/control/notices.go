package control

import (
	"encoding/base64"
	"slices"
	"sync"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/enrol"
	"github.com/imaflow/imaflow/ingest/internal/topic"
)

// Every host reads all of its partition, and the agents of the first release read only one window
// of it every 10 s. So all processors together keep enrolment well within that window.
const (
	noticeBytesPerSecond = 14 << 10
	bulletinsPerSecond   = 2
	// firstNoticeBytes is for a processor that has yet to see how busy the partition is.
	firstNoticeBytes = 2 << 10
	// leastShare holds any challenge.
	leastShare = 1 << 10
	// leastPause is how soon after a bulletin a lone notice may follow.
	leastPause = time.Second / bulletinsPerSecond
	// longestSaving bounds the time for which one bulletin may take its share.
	longestSaving = 4 * time.Second

	// maxChallenges is for one host: a stranger's offers under its name must not fill the queue.
	maxChallenges = 4
	maxNotices    = 1 << 16

	// Each quote that lacks a key brings a request. Where more than fewHosts lack one, each is
	// asked only once in an askInterval.
	fewHosts    = 64
	askInterval = 30 * time.Second
)

// notice is a challenge for a host, or with none a request that it offer its keys.
type notice struct {
	host      string
	challenge *enrol.Challenge
}

// size is the notice's share of a bulletin.
func (n notice) size() int {
	const tagSize, challengeFraming = 19, 72
	if n.challenge == nil {
		return tagSize
	}
	return challengeFraming + base64.StdEncoding.EncodedLen(len(n.challenge.Credential)) + base64.StdEncoding.EncodedLen(len(n.challenge.Seed))
}

// offerTag names a host, whatever its boot.
func offerTag(host string) string { return resendTag(host, "") }

// notices is the queue of what enrolment has to tell hosts.
type notices struct {
	mu    sync.Mutex
	order []notice
	// first is raised when the queue stops being empty.
	first chan struct{}
	// tags holds what is queued for each host: each challenge's tag, and "" for a request.
	tags map[string][]string
	// asked holds the hosts that have been asked for an offer since askedSince.
	asked      map[string]struct{}
	askedSince time.Time
}

func (q *notices) ask(host string, now time.Time) {
	q.mu.Lock()
	if q.asked == nil || now.Sub(q.askedSince) >= askInterval {
		q.asked, q.askedSince = make(map[string]struct{}), now
	}
	_, again := q.asked[host]
	due := len(q.asked) <= fewHosts || !again && len(q.asked) < maxNotices
	if due {
		q.asked[host] = struct{}{}
	}
	q.mu.Unlock()
	if due {
		q.add(notice{host: host})
	}
}

// add drops what is queued already or has no room. A host that is not enrolled is asked again.
func (q *notices) add(n notice) {
	q.mu.Lock()
	defer q.mu.Unlock()
	tag, queued := n.tag(), q.tags[n.host]
	if len(q.order) == maxNotices || len(queued) == maxChallenges || slices.Contains(queued, tag) || tag == "" && len(queued) > 0 {
		return
	}
	if q.tags == nil {
		q.tags = make(map[string][]string)
	}
	if q.order, q.tags[n.host] = append(q.order, n), append(queued, tag); len(q.order) == 1 {
		select {
		case q.first <- struct{}{}:
		default:
		}
	}
}

func (n notice) tag() string {
	if n.challenge == nil {
		return ""
	}
	return n.challenge.Tag
}

func (q *notices) empty() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.order) == 0
}

// take removes the oldest notices that fit each partition's room in bytes.
func (q *notices) take(room []int) [][]notice {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := make([][]notice, len(room))
	q.order = slices.DeleteFunc(q.order, func(n notice) bool {
		partition := topic.PartitionOf([]byte(n.host), len(room))
		if room[partition] -= n.size(); room[partition] < 0 {
			return false
		}
		taken[partition] = append(taken[partition], n)
		if q.tags[n.host] = slices.DeleteFunc(q.tags[n.host], func(tag string) bool { return tag == n.tag() }); len(q.tags[n.host]) == 0 {
			delete(q.tags, n.host)
		}
		return true
	})
	return taken
}

// pace shares one partition's rate of notices among processors that do not know each other. Each
// sees from the partition's end how many bulletins were written since its own last turn.
type pace struct {
	turn time.Time
	end  int64
}

// room returns the bytes of notices that may be written now. With a beacon they add no bulletin,
// so frequent beacons leave each a smaller share but hold none up.
func (p *pace) room(end int64, now time.Time, withBeacon bool) int {
	elapsed, written := now.Sub(p.turn), max(end-p.end, 1)
	idle, spacing := elapsed > 4*longestSaving, elapsed/time.Duration(written)
	share := int(min(spacing, longestSaving).Seconds() * noticeBytesPerSecond)
	if !idle && spacing < leastPause && (!withBeacon || share < leastShare) {
		return 0
	}
	p.turn, p.end = now, end
	if idle {
		return firstNoticeBytes
	}
	return share
}
