package verify

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/policy"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// millis is a time in Unix milliseconds, the resolution of a message's. Zero is never.
type millis int64

// maxMillis keeps a time that a host chose within what versions and ClickHouse can hold.
const maxMillis millis = 1 << 43

func toMillis(t time.Time) millis { return min(max(millis(t.UnixMilli()), 1), maxMillis) }

func (m millis) add(d time.Duration) millis { return m + millis(d.Milliseconds()) }

func (m millis) since(earlier millis) time.Duration {
	return time.Duration(m-earlier) * time.Millisecond
}

func (m millis) time() time.Time {
	if m == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(m)).UTC()
}

// Host is all that is remembered of one host. One goroutine uses it at a time.
type Host struct {
	id      string
	version uint64
	// positions holds the last message applied from each partition, the latest last.
	positions []position

	// streams are the logs being followed, the oldest first.
	streams []*stream
	// proven is the newest stream that a quote has vouched for, and current the one the
	// host is believed to be writing.
	proven, current *stream
	past            []pastBoot
	// wantedBanks were selected by a quote when they were not being replayed.
	wantedBanks Banks

	// signer is the key of the last accepted quote, clock that quote's, and bootClock
	// that of the first one accepted for its boot.
	signer           quote.Fingerprint
	clock, bootClock quote.Clock
	signerEnrolled   bool
	// pinned is the TPM2B_PUBLIC trusted on first use.
	pinned []byte

	liveness
	raised       kindSet
	budgetPeriod int64
	budgets      []budget

	// What follows is derived, and not in checkpoints.
	pinnedKey  *Key
	signerText string
	judge      *policy.Judge
	judgedBy   *policy.Policy
	// round and lastBatch chain the host's batches within a Round.
	round     *roundMark
	lastBatch int
}

type position struct {
	Position
	time millis
}

// A pastBoot is a boot that is no longer followed.
type pastBoot struct {
	id         string
	generation uint32
	// superseded means that a quote has shown the TPM to be in a later boot.
	superseded bool
}

// NewHost returns a host that has sent nothing yet.
func NewHost(id string) *Host { return &Host{id: id} }

// ID returns the host's id.
func (h *Host) ID() string { return h.id }

// Applied reports whether the host's state includes the message at that place. The time tells
// a topic that was read again from one that was made again.
func (h *Host) Applied(p Position, t time.Time) bool {
	return slices.ContainsFunc(h.positions, func(last position) bool {
		return last.Partition == p.Partition && p.Offset <= last.Offset && toMillis(t) <= last.time
	})
}

// OpensGap reports whether a batch starting at that record would break a log that is whole so far.
func (h *Host) OpensGap(bootID string, firstRecord uint64) bool {
	if s := h.stream(bootID); s != nil {
		return !s.broken() && firstRecord > s.next
	}
	past := h.pastBoot(bootID)
	return firstRecord > 1 && (past == nil || !past.superseded)
}

// hostOverhead is about what a host and a stream each take when they hold nothing.
const hostOverhead = 768

// Size returns about the bytes of memory that the host takes.
func (h *Host) Size() int {
	size := hostOverhead
	for _, s := range h.streams {
		size += hostOverhead + s.replay.Size() + s.deviceBytes()
	}
	return size
}

// advance notes a message. Versions follow message time, so that however many ticks a worker
// adds after losing the host, its state ranks below that of the next message.
func (h *Host) advance(b *Batch, now millis) {
	h.version = max(h.version+1, uint64(now)<<10)
	if !b.HasPosition {
		return
	}
	latest := position{b.Position, now}
	at := slices.IndexFunc(h.positions, func(p position) bool { return p.Partition == b.Position.Partition })
	if at >= 0 {
		latest.time = max(now, h.positions[at].time)
		h.positions = slices.Delete(h.positions, at, at+1)
	} else if len(h.positions) == maxPositions {
		h.positions = slices.Delete(h.positions, 0, 1)
	}
	h.positions = append(h.positions, latest)
}

// stream returns the newest generation of a boot, or nil.
func (h *Host) stream(bootID string) *stream {
	for _, s := range slices.Backward(h.streams) {
		if s.bootID == bootID {
			return s
		}
	}
	return nil
}

func (h *Host) pastBoot(id string) *pastBoot {
	for i := range h.past {
		if h.past[i].id == id {
			return &h.past[i]
		}
	}
	return nil
}

// open starts the next generation of the batch's boot.
func (h *Host) open(b *Batch, now millis) *stream {
	s := &stream{bootID: b.BootID, generation: 1, next: 1, opened: now}
	if last := h.stream(b.BootID); last != nil {
		s.generation, s.opened = last.generation+1, last.opened
		if last != h.proven {
			h.close(last, false)
		} else {
			// It now misses records that a worker which saw no break gives it.
			last.partition = noPartition
		}
	} else if past := h.pastBoot(b.BootID); past != nil {
		s.generation = past.generation + 1
	}
	h.past = slices.DeleteFunc(h.past, func(p pastBoot) bool { return p.id == b.BootID })
	if len(h.streams) == maxStreams {
		h.close(h.streams[slices.IndexFunc(h.streams, func(s *stream) bool { return s != h.proven })], false)
	}

	// Rows written under one id must never meet the watermark of another log, even after the
	// host has been made to forget a boot. The version never repeats.
	seed := binary.BigEndian.AppendUint64(nil, h.version)
	seed = binary.BigEndian.AppendUint32(seed, s.generation)
	seed = binary.BigEndian.AppendUint32(seed, uint32(b.Position.Partition))
	seed = binary.BigEndian.AppendUint64(seed, uint64(b.Position.Offset))
	sum := sha256.Sum256(append(seed, b.BootID...))
	s.id = binary.BigEndian.Uint64(sum[:]) | 1
	s.branch, s.partition = s.id, b.Position.Partition

	h.streams, h.current = append(h.streams, s), s
	return s
}

// close stops following a stream that is not the proven one.
func (h *Host) close(s *stream, superseded bool) {
	h.streams = slices.DeleteFunc(h.streams, func(other *stream) bool { return other == s })
	if h.current == s {
		h.current = h.proven
	}
	if h.stream(s.bootID) != nil {
		return
	}
	if len(h.past) == maxPastBoots {
		// Claimed boot ids must not push out the real ones.
		oldest := max(0, slices.IndexFunc(h.past, func(p pastBoot) bool { return !p.superseded }))
		h.past = slices.Delete(h.past, oldest, oldest+1)
	}
	h.past = append(h.past, pastBoot{id: s.bootID, generation: s.generation, superseded: superseded})
}

// prove makes a stream the host's attested state, on the word of its newest quote.
func (h *Host) prove(s *stream, key *Key, clock quote.Clock) {
	if h.proven == nil || h.proven.bootID != s.bootID || h.signer != key.key.Fingerprint {
		h.bootClock = clock
	}
	if h.signer != key.key.Fingerprint {
		h.signer, h.signerText = key.key.Fingerprint, ""
	}
	earlier := h.proven
	h.proven, h.current, h.clock, h.signerEnrolled = s, s, clock, key != h.pinnedKey
	if earlier == s {
		return
	}
	if earlier != nil {
		h.close(earlier, true)
	}
	for h.streams[0] != s {
		h.close(h.streams[0], true)
	}
}

// Status returns the host's row.
func (h *Host) Status() HostStatus {
	status := HostStatus{
		Host: h.id, Version: h.version, Status: h.status(),
		LastSeen: h.lastSeen.time(), LastQuote: h.lastQuote.time(), Deadline: h.deadline.time(),
	}
	status.Fresh = h.fresh && (status.Status == Attested || status.Status == Pending && h.current == h.proven)
	if len(h.positions) > 0 {
		status.Position = h.positions[len(h.positions)-1].Position
	}
	shown := h.current
	if h.proven != nil {
		shown = h.proven
		if h.signerText == "" {
			h.signerText = hex.EncodeToString(h.signer[:])
		}
		status.KeySource, status.KeyFingerprint = "first-use", h.signerText
		if h.signerEnrolled {
			status.KeySource = "enrolled"
		}
		if h.current.bootID != shown.bootID {
			status.PendingBootID = h.current.bootID
		}
	}
	if shown != nil {
		status.BootID, status.Generation, status.Stream = shown.bootID, shown.generation, shown.id
		status.Records, status.AttestedRecords = shown.next-1, shown.replay.Attested()
		status.Doubtful = shown.doubts()
		if shown != h.current {
			// What it says held at its last quote, and the host has since claimed to have moved on.
			status.Doubtful = allPCRs
		}
	}
	return status
}

func (h *Host) status() Status {
	s := h.current
	switch {
	case h.silent:
		return Silent
	case s == nil:
		return Unattested
	case s.broken():
		return Broken
	case h.overdue || s.cannotAttest:
		return Unattested
	case s != h.proven || !s.covered() || h.returned:
		return Pending
	default:
		return Attested
	}
}
