package attest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A checkpoint is the magic, a version byte, the three parts that renewal.go describes, and a
// CRC-32C of all that. The host and each of its streams end with the appraisers' sections.
const (
	checkpointMagic   = "imaf"
	checkpointVersion = 2
	checkpointHeader  = len(checkpointMagic) + 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrNewerCheckpoint means that a later release wrote the checkpoint. It must be left as it is.
var ErrNewerCheckpoint = errors.New("the checkpoint was written by a newer imaflow: upgrade this one")

// AppendCheckpoint appends the host's whole state to dst.
func (h *Host) AppendCheckpoint(dst []byte) []byte {
	w, _ := writers.Get().(*wire.Writer)
	w.Data = append(append(dst, checkpointMagic...), checkpointVersion)
	w.Sized(h.encodeQuoted)
	w.Sized(h.encodeReplays)
	h.encode(w)
	data := w.Data
	*w = wire.Writer{}
	writers.Put(w)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data[len(dst):], castagnoli))
}

// writers saves an allocation a checkpoint: a writer escapes through the sections' interface.
var writers = sync.Pool{New: func() any { return new(wire.Writer) }}

// A Format says how to read the appraisers' part of a checkpoint.
type Format struct {
	Layouts []Layout
	// Version1 reads the devices of a stream in a checkpoint of version 1, and adds their section.
	Version1 func(s *Stream, fields *Version1Fields, r *wire.Reader)
}

// Restore fills a new host from its checkpoint. It keeps no reference to the bytes.
func (h *Host) Restore(checkpoint []byte, format *Format) error {
	const header = checkpointHeader
	end := len(checkpoint) - crc32.Size
	switch {
	case len(checkpoint) < header || !bytes.HasPrefix(checkpoint, []byte(checkpointMagic)):
		return errors.New("not a checkpoint")
	case IsRenewal(checkpoint):
		return errors.New("the checkpoint is damaged: only a renewal is left, without its base")
	case checkpoint[header-1] > checkpointVersion:
		return fmt.Errorf("format %d, where %d is known: %w", checkpoint[header-1], checkpointVersion, ErrNewerCheckpoint)
	case end < header || binary.LittleEndian.Uint32(checkpoint[end:]) != crc32.Checksum(checkpoint[:end], castagnoli):
		return errors.New("the checkpoint is damaged: wrong checksum")
	}
	r := wire.NewReader(checkpoint[header:end])
	if r.Version = checkpoint[header-1]; r.Version == 1 {
		h.decode(r, format)
	} else {
		quoted, replays := r.Bytes(), r.Bytes()
		h.decode(r, format)
		r.Within(replays, h.decodeReplays)
		r.Within(quoted, h.decodeQuoted)
	}
	if err := r.Finish(); err != nil {
		return fmt.Errorf("the checkpoint is damaged: %w", err)
	}
	return nil
}

// encode writes the lasting part. Nothing in it may change with a quote that brings no news.
func (h *Host) encode(w *wire.Writer) {
	w.String(h.id)
	w.Flags(h.signerEnrolled, h.fresh, h.silent, h.overdue, h.returned)
	w.Uint(uint64(h.wantedBanks))
	w.Fixed(h.signer[:])
	for _, clock := range [...]quote.Clock{{Resets: h.clock.Resets, Restarts: h.clock.Restarts}, h.bootClock} {
		w.Uint(uint64(clock.Resets))
		w.Uint(uint64(clock.Restarts))
		w.Uint(clock.Milliseconds)
	}
	w.Bytes(h.pinned)
	w.Uint(uint64(h.raised))
	h.budget.Encode(w)
	w.Count(len(h.positions))
	for i, p := range h.positions {
		if i == len(h.positions)-1 {
			p.Offset, p.time = 0, 0 // They are in the quoted part.
		}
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
		s.encode(w, s == h.proven)
	}
	w.Count(slices.Index(h.streams, h.proven) + 1)
	w.Count(slices.Index(h.streams, h.current) + 1)
	w.Int(int64(h.unpinned))
	w.Int(int64(h.expected))
	lasting := h.trust
	lasting.vouchedUntil, lasting.shownUntil = 0, 0 // They are in the quoted part.
	lasting.encode(w)
	h.Findings.Encode(w)
	h.Sections.encode(w)
}

func (h *Host) decode(r *wire.Reader, format *Format) {
	r.Require(string(r.Bytes()) == h.id, "it is another host's")
	if r.Version == 1 {
		h.version = r.Uint()
	}
	r.Flags(&h.signerEnrolled, &h.fresh, &h.silent, &h.overdue, &h.returned)
	if r.Version == 1 {
		for _, t := range [...]*millis.Time{&h.lastSeen, &h.lastQuote, &h.waitingSince, &h.deadline} {
			*t = millis.Time(r.Int())
		}
	}
	h.wantedBanks = pcr.Banks(r.Count(1<<len(pcr.Hashes) - 1))
	copy(h.signer[:], r.Fixed(len(h.signer)))
	for _, clock := range [...]*quote.Clock{&h.clock, &h.bootClock} {
		*clock = quote.Clock{Resets: uint32(r.Uint()), Restarts: uint32(r.Uint()), Milliseconds: r.Uint()}
	}
	if pinned := r.Bytes(); len(pinned) > 0 {
		h.pinned = bytes.Clone(pinned)
	}
	h.raised = anomaly.KindSet(r.Uint())
	h.budget.Decode(r)
	for range r.Count(maxPositions) {
		h.positions = append(h.positions, position{Position{Partition: int32(r.Int()), Offset: r.Int()}, millis.Time(r.Int())})
	}
	for range r.Count(maxPastBoots) {
		p := pastBoot{id: r.Text(), generation: uint32(r.Uint())}
		r.Flags(&p.superseded)
		h.past = append(h.past, p)
	}
	for range r.Count(maxStreams) {
		s := new(Stream)
		if r.Version == 1 {
			s.decodeVersion1(r, format)
		} else {
			s.decode(r, format)
		}
		h.streams = append(h.streams, s)
	}
	h.proven, h.current = wire.Reference(r, h.streams), wire.Reference(r, h.streams)
	r.Require(h.proven == nil || h.current != nil, "no stream is current")
	if r.Version == 1 {
		h.trust.carriedOver = true
		return
	}
	h.unpinned, h.expected = millis.Time(r.Int()), millis.Time(r.Int())
	h.trust.decode(r)
	h.Findings.Decode(r)
	h.Sections.decode(r, format.Layouts, func(l *Layout) func() Section { return l.NewHostSection })
}

func (s *Stream) encode(w *wire.Writer, proven bool) {
	lastQuote := s.lastQuote
	if proven {
		lastQuote = 0 // It is in the quoted part.
	}
	w.String(s.bootID)
	placed := s.branch != s.id || s.partition != 0
	w.Flags(s.gap, s.excerpt, s.noTPM, s.cannotAttest, placed, s.resendWanted)
	for _, n := range [...]uint64{s.id, s.brokenAt, s.lastBad, lastQuote, s.aggregate.record} {
		w.Uint(n)
	}
	if placed {
		s.encodeBranches(w)
	}
	w.Uint(uint64(s.generation))
	w.Uint(uint64(s.raised))
	w.Int(int64(s.Opened))
	w.Int(int64(s.nextResend))
	w.Bytes(s.aggregate.digest)
	s.Sections.encode(w)
}

func (s *Stream) decode(r *wire.Reader, format *Format) {
	s.bootID = r.Text()
	var placed bool
	r.Flags(&s.gap, &s.excerpt, &s.noTPM, &s.cannotAttest, &placed, &s.resendWanted)
	for _, n := range [...]*uint64{&s.id, &s.brokenAt, &s.lastBad, &s.lastQuote, &s.aggregate.record} {
		*n = r.Uint()
	}
	s.decodeMiddle(r, placed)
	s.Sections.decode(r, format.Layouts, func(l *Layout) func() Section { return l.NewStreamSection })
}

// decodeMiddle reads the run of fields that every version has in the same order.
func (s *Stream) decodeMiddle(r *wire.Reader, placed bool) {
	if s.branch = s.id; placed {
		s.decodeBranches(r)
	}
	s.generation, s.raised = uint32(r.Uint()), anomaly.KindSet(r.Uint())
	s.Opened, s.nextResend = millis.Time(r.Int()), millis.Time(r.Int())
	s.aggregate.digest = bytes.Clone(r.Bytes())
	s.aggregate.bank = pcr.OfSize(len(s.aggregate.digest))
}

func (s *Stream) decodeReplay(r *wire.Reader) {
	s.Replay.Decode(r)
	r.Require(s.next > 0 && (s.gap && s.Broken() || s.Replay.Records() == s.Len()), "the replay is not as long as the log")
}
