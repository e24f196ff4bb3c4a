package verify

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A checkpoint is the magic, a version byte, the host, and a CRC-32C of all that.
const (
	checkpointMagic   = "imaf"
	checkpointVersion = 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrNewerCheckpoint means that a later release wrote the checkpoint. It must be left as it is.
var ErrNewerCheckpoint = errors.New("the checkpoint was written by a newer imaflow: upgrade this one")

// AppendCheckpoint appends the host's whole state to dst.
func (h *Host) AppendCheckpoint(dst []byte) []byte {
	w := wire.Writer{Data: append(append(dst, checkpointMagic...), checkpointVersion)}
	h.encode(&w)
	return binary.LittleEndian.AppendUint32(w.Data, crc32.Checksum(w.Data[len(dst):], castagnoli))
}

// RestoreHost returns the host that a checkpoint holds. It keeps no reference to the bytes.
func RestoreHost(id string, checkpoint []byte) (*Host, error) {
	const header = len(checkpointMagic) + 1
	end := len(checkpoint) - crc32.Size
	switch {
	case len(checkpoint) < header || !bytes.HasPrefix(checkpoint, []byte(checkpointMagic)):
		return nil, fmt.Errorf("host %q: not a checkpoint", id)
	case checkpoint[header-1] > checkpointVersion:
		return nil, fmt.Errorf("host %q: format %d, where %d is known: %w", id, checkpoint[header-1], checkpointVersion, ErrNewerCheckpoint)
	case end < header || binary.LittleEndian.Uint32(checkpoint[end:]) != crc32.Checksum(checkpoint[:end], castagnoli):
		return nil, fmt.Errorf("host %q: the checkpoint is damaged: wrong checksum", id)
	}
	h, r := NewHost(id), wire.NewReader(checkpoint[header:end])
	h.decode(r)
	if err := r.Finish(); err != nil {
		return nil, fmt.Errorf("host %q: the checkpoint is damaged: %w", id, err)
	}
	return h, nil
}

func (h *Host) encode(w *wire.Writer) {
	w.String(h.id)
	w.Uint(h.version)
	w.Flags(h.signerEnrolled, h.fresh, h.silent, h.overdue, h.returned)
	for _, t := range [...]millis{h.lastSeen, h.lastQuote, h.waitingSince, h.deadline} {
		w.Int(int64(t))
	}
	w.Uint(uint64(h.wantedBanks))
	w.Fixed(h.signer[:])
	for _, clock := range [...]quote.Clock{h.clock, h.bootClock} {
		w.Uint(uint64(clock.Resets))
		w.Uint(uint64(clock.Restarts))
		w.Uint(clock.Milliseconds)
	}
	w.Bytes(h.pinned)
	w.Uint(uint64(h.raised))
	w.Int(h.budgetPeriod)
	w.Count(len(h.budgets))
	for _, b := range h.budgets {
		w.Uint(uint64(b.class))
		w.Uint(uint64(b.used))
	}
	w.Count(len(h.positions))
	for _, p := range h.positions {
		w.Int(int64(p.Partition))
		w.Int(p.Offset)
		w.Int(int64(p.time))
	}
	w.Count(len(h.past))
	for _, p := range h.past {
		w.String(p.id)
		w.Uint(uint64(p.generation))
		w.Flags(p.superseded)
	}
	w.Count(len(h.streams))
	for _, s := range h.streams {
		s.encode(w)
	}
	w.Count(slices.Index(h.streams, h.proven) + 1)
	w.Count(slices.Index(h.streams, h.current) + 1)
}

func (h *Host) decode(r *wire.Reader) {
	r.Require(string(r.Bytes()) == h.id, "it is another host's")
	h.version = r.Uint()
	r.Flags(&h.signerEnrolled, &h.fresh, &h.silent, &h.overdue, &h.returned)
	for _, t := range [...]*millis{&h.lastSeen, &h.lastQuote, &h.waitingSince, &h.deadline} {
		*t = millis(r.Int())
	}
	h.wantedBanks = Banks(r.Count(1<<len(pcr.Hashes) - 1))
	copy(h.signer[:], r.Fixed(len(h.signer)))
	for _, clock := range [...]*quote.Clock{&h.clock, &h.bootClock} {
		*clock = quote.Clock{Resets: uint32(r.Uint()), Restarts: uint32(r.Uint()), Milliseconds: r.Uint()}
	}
	if pinned := r.Bytes(); len(pinned) > 0 {
		h.pinned = bytes.Clone(pinned)
	}
	h.raised, h.budgetPeriod = kindSet(r.Uint()), r.Int()
	for range r.Count(math.MaxUint8) {
		h.budgets = append(h.budgets, budget{class: uint8(r.Uint()), used: uint16(r.Uint())})
	}
	for range r.Count(maxPositions) {
		h.positions = append(h.positions, position{Position{Partition: int32(r.Int()), Offset: r.Int()}, millis(r.Int())})
	}
	for range r.Count(maxPastBoots) {
		p := pastBoot{id: r.Text(), generation: uint32(r.Uint())}
		r.Flags(&p.superseded)
		h.past = append(h.past, p)
	}
	for range r.Count(maxStreams) {
		s := new(stream)
		s.decode(r)
		h.streams = append(h.streams, s)
	}
	h.proven, h.current = wire.Reference(r, h.streams), wire.Reference(r, h.streams)
	r.Require(h.proven == nil || h.current != nil, "no stream is current")
}

func (s *stream) encode(w *wire.Writer) {
	w.String(s.bootID)
	placed := s.branch != s.id || s.partition != 0
	w.Flags(s.gap, s.excerpt, s.noTPM, s.cannotAttest, s.overflowed, s.rulesDue, placed)
	for _, n := range [...]uint64{s.id, s.next, s.brokenAt, s.lastBad, s.doubtful, s.lastQuote, s.lastChange, s.policy, s.kernel, s.aggregate.record} {
		w.Uint(n)
	}
	if placed {
		s.encodeBranches(w)
	}
	w.Uint(uint64(s.generation))
	w.Uint(uint64(s.raised))
	w.Int(int64(s.opened))
	w.Int(int64(s.nextResend))
	w.Bytes(s.aggregate.digest)
	w.Uints(s.standing)
	w.Uints(s.ofLoad)
	s.replay.Encode(w)
	w.Count(len(s.trackers))
	for _, t := range s.trackers {
		w.Uint(uint64(t.pcr))
		t.Encode(w)
	}
}

func (s *stream) decode(r *wire.Reader) {
	s.bootID = r.Text()
	var placed bool
	r.Flags(&s.gap, &s.excerpt, &s.noTPM, &s.cannotAttest, &s.overflowed, &s.rulesDue, &placed)
	for _, n := range [...]*uint64{&s.id, &s.next, &s.brokenAt, &s.lastBad, &s.doubtful, &s.lastQuote, &s.lastChange, &s.policy, &s.kernel, &s.aggregate.record} {
		*n = r.Uint()
	}
	if s.branch = s.id; placed {
		s.decodeBranches(r)
	}
	s.generation, s.raised = uint32(r.Uint()), kindSet(r.Uint())
	s.opened, s.nextResend = millis(r.Int()), millis(r.Int())
	s.aggregate.digest = bytes.Clone(r.Bytes())
	s.aggregate.bank = pcr.OfSize(len(s.aggregate.digest))
	s.standing, s.ofLoad = r.Uints(), r.Uints()
	s.replay.Decode(r)
	r.Require(s.next > 0 && (s.gap && s.broken() || s.replay.Records() == s.next-1), "the replay is not as long as the log")
	for range r.Count(maxTrackers + 1) {
		t := &tracker{pcr: uint32(r.Count(pcr.Count - 1))}
		t.Decode(r)
		s.trackers = append(s.trackers, t)
	}
}
