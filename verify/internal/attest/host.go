package attest

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// Host is all that is remembered of one host. One goroutine uses it at a time.
type Host struct {
	id      string
	version uint64
	// positions holds the last message applied from each partition, the latest last.
	positions []position

	// streams are the logs being followed, the oldest first.
	streams []*Stream
	// proven is the newest stream that a quote has vouched for, and current the one the
	// host is believed to be writing.
	proven, current *Stream
	past            []pastBoot
	// wantedBanks were selected by a quote when they were not being replayed.
	wantedBanks pcr.Banks

	// signer is the key of the last accepted quote, clock that quote's, and bootClock
	// that of the first one accepted for its boot.
	signer           quote.Fingerprint
	clock, bootClock quote.Clock
	signerEnrolled   bool
	// pinned is the TPM2B_PUBLIC trusted on first use.
	pinned []byte

	// unpinned is the time of the last operator's word that made it forget its key.
	unpinned millis.Time

	// Findings is for appraisers to read. They change it through their visit.
	Findings finding.Ledger
	trust    trust
	liveness
	raised anomaly.KindSet
	budget anomaly.Budget
	// Sections holds what the appraisers remember from one boot to the next.
	Sections Sections

	// What follows is derived, and not in checkpoints.
	pinnedKey  *quote.Key
	signerText string
	// Labels come from the inventory, with their names in lower case. The map is never changed.
	Labels  map[string]string
	listed  bool
	unpinAt millis.Time
	ek      ek.Fingerprint
	// standing is the fingerprint of the last Standing, and home its partition.
	standing uint64
	home     int32
	// selected holds, by appraiser, the rules that its id and labels have selected.
	selected []selection
	// round and lastBatch chain the host's batches within a Round.
	round     *roundMark
	lastBatch int
}

type position struct {
	Position
	time millis.Time
}

// A pastBoot is a boot that is no longer followed.
type pastBoot struct {
	id         string
	generation uint32
	// superseded means that a quote has shown the TPM to be in a later boot.
	superseded bool
}

// NewHost returns a host that has sent nothing yet.
func NewHost(id string) Host { return Host{id: id} }

// ID returns the host's id.
func (h *Host) ID() string { return h.id }

// Streams returns the logs being followed, the oldest first.
func (h *Host) Streams() []*Stream { return h.streams }

// Proven returns the newest stream that a quote has vouched for, or nil.
func (h *Host) Proven() *Stream { return h.proven }

// Applied reports whether the host's state includes the message at that place. The time tells
// a topic that was read again from one that was made again.
func (h *Host) Applied(p Position, t time.Time) bool {
	return slices.ContainsFunc(h.positions, func(last position) bool {
		return last.Partition == p.Partition && p.Offset <= last.Offset && millis.Of(t) <= last.time
	})
}

// OpensGap reports whether a batch starting at that record would break a log that is whole so far.
func (h *Host) OpensGap(bootID string, firstRecord uint64) bool {
	if s := h.stream(bootID); s != nil {
		return !s.Broken() && firstRecord > s.next
	}
	past := h.pastBoot(bootID)
	return firstRecord > 1 && (past == nil || !past.superseded)
}

// hostOverhead is about what a host and a stream each take when they hold nothing.
const hostOverhead = 768

// Size returns about the bytes of memory that the host takes.
func (h *Host) Size() int {
	size := hostOverhead + h.Sections.size() + h.Findings.Size()
	for _, s := range h.streams {
		size += hostOverhead + s.Replay.Size() + s.Sections.size()
	}
	return size
}

// tickBits is the room that a version has below the time of its message.
const tickBits = 10

// advance notes a message. Versions follow message time, so that however many ticks a worker
// adds after losing the host, its state ranks below that of the next message.
func (h *Host) advance(b *Batch, now millis.Time) {
	h.version = max(h.version+1, uint64(now)<<tickBits)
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
func (h *Host) stream(bootID string) *Stream {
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
func (h *Host) open(b *Batch, now millis.Time) *Stream {
	s := &Stream{bootID: b.BootID, generation: 1, next: 1, Opened: now}
	if last := h.stream(b.BootID); last != nil {
		s.generation, s.Opened = last.generation+1, last.Opened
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
		h.close(h.streams[slices.IndexFunc(h.streams, func(s *Stream) bool { return s != h.proven })], false)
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
func (h *Host) close(s *Stream, superseded bool) {
	h.streams = slices.DeleteFunc(h.streams, func(other *Stream) bool { return other == s })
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
func (h *Host) prove(s *Stream, key *quote.Key, clock quote.Clock) {
	if h.proven == nil || h.proven.bootID != s.bootID || h.signer != key.Fingerprint {
		h.bootClock = clock
	}
	if h.signer != key.Fingerprint {
		h.signer, h.signerText = key.Fingerprint, ""
	}
	h.noteSigner(key)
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
