// Package round turns Kafka messages into the engine's batches, in reused memory.
package round

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/compression"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/registrar"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/verify"
)

const (
	// A round has enough hosts to fill the hash lanes, and few enough bytes to stay in the CPU's cache.
	roundBatches = 256
	roundBytes   = 2 << 20

	// usualBeaconAge is what the engine takes where no limit is set.
	usualBeaconAge = 5 * time.Minute

	// A value may hold maxRecordBytes of records. A small one may hold less, so that a few bytes
	// cannot buy much of a worker's time: logs compress about five to one.
	maxRecordBytes = 16 << 20
	freeExpansion  = 1 << 20
	maxRatio       = 200
	smallLimit     = 8 << 20
)

// Message is a Kafka message and the host that it names.
type Message struct {
	fetch.Record
	Partition int32
	Host      *resident.Host
}

// Position returns the message's place in the topic.
func (m *Message) Position() verify.Position {
	return verify.Position{Partition: m.Partition, Offset: m.Offset}
}

// Timestamp returns the message's time.
func (m *Message) Timestamp() time.Time { return time.UnixMilli(m.Time).UTC() }

// Round gathers batches for one call of the engine, at most one from each host.
type Round struct {
	Engine *verify.Engine

	policy    *verify.Policy
	beacons   *control.Checker
	registrar *registrar.Registrar
	headers   fetch.HeaderReader
	// A decoder is set up anew when its limit changes above smallLimit, so there are two.
	small, large compression.Decoder

	staged    verify.Batch
	messages  []*Message
	batches   []verify.Batch
	slots     []slot
	enrolling []*registrar.Request
	// records holds the decompressed values, and size counts the plain ones too.
	records []byte
	size    int
}

// slot is the memory that one batch borrows.
type slot struct {
	ingest.Message
	nonce [sha256.Size]byte
}

// New returns an empty round with an engine of its own.
func New(config verify.Config, beaconSecret []byte, enrols *registrar.Registrar) *Round {
	return &Round{
		Engine: verify.NewEngine(config), policy: config.Policy, registrar: enrols,
		beacons: control.NewChecker(beaconSecret), slots: make([]slot, roundBatches), records: make([]byte, 0, 2*roundBytes),
	}
}

// UsePolicy gives the engine the policy, unless it has it already.
func (r *Round) UsePolicy(policy *verify.Policy) {
	if policy != r.policy {
		r.policy = policy
		r.Engine.SetPolicy(policy)
	}
}

// Full reports whether the round must be verified before another message is staged.
func (r *Round) Full() bool { return len(r.batches) == roundBatches || r.size >= roundBytes }

// Stage reads a message's headers, unless it is known to be unusable, and returns its batch so far.
// The message is not in the round until Add is called.
func (r *Round) Stage(m *Message, unusable error) *verify.Batch {
	s, host, batch := &r.slots[len(r.batches)], m.Host, &r.staged
	// Ids that are the same as these are not allocated again.
	s.Host, s.BootID = host.ID, host.BootID
	*batch = verify.Batch{Host: host.State, Time: m.Timestamp(), Position: m.Position(), HasPosition: true, Unusable: unusable}
	if unusable == nil {
		batch.Unusable = s.Unmarshal(m.Key, m.Value, r.headers.Read(&m.Record))
		host.BootID = s.BootID
		batch.BootID, batch.FirstRecord = s.BootID, s.FirstRecord
	}
	return batch
}

// Add puts the message that was last staged in the round.
func (r *Round) Add(m *Message) {
	batch := &r.staged
	if batch.Unusable == nil {
		batch.Unusable = r.read(&r.slots[len(r.batches)], batch)
	}
	batch.Key, batch.KeyUnusable = m.Host.Enrolment.Key, m.Host.Enrolment.Err
	r.messages, r.batches = append(r.messages, m), append(r.batches, *batch)
	*batch = verify.Batch{}
}

// read fills in a batch's records and evidence.
func (r *Round) read(s *slot, batch *verify.Batch) (err error) {
	if s.Enrolment != nil {
		request := r.registrar.Read(s.Host, s.Enrolment, batch.Time)
		r.enrolling, batch.Offer = append(r.enrolling, request), &request.Offer
		return nil
	}
	if s.Banks != nil {
		if batch.Banks, err = verify.ParseBanks(string(s.Banks)); err != nil {
			return fmt.Errorf("the banks header: %w", err)
		}
	}
	if s.PCRValues != nil {
		if batch.PCRValues, err = verify.ParsePCRValues(s.PCRValues); err != nil {
			return fmt.Errorf("the pcr-values header: %w", err)
		}
	}
	batch.Quote, batch.Signature, batch.Nonce, batch.OfferedKey = s.Quote, s.Signature, s.Nonce, s.Key
	if s.Beacon != nil {
		s.nonce = control.QualifyingData(s.Beacon, s.Host, s.BootID)
		batch.Nonce, batch.Beacon, batch.BeaconTime = s.nonce[:], true, r.beacons.Issued(s.Beacon)
	}
	if err := s.Unpack(); err != nil {
		return err
	}
	batch.FirmwareLog, batch.Cmdline = s.FirmwareLog, s.Cmdline
	batch.Live, batch.LiveQuote, batch.LiveSignature = s.Live, s.LiveQuote, s.LiveSignature
	r.size += len(s.FirmwareLog) + len(s.Live)
	batch.Records, err = r.decompress(s.Records)
	return err
}

func (r *Round) decompress(value []byte) ([]byte, error) {
	decoder, limit := &r.small, freeExpansion+maxRatio*len(value)
	if limit > smallLimit {
		decoder, limit = &r.large, maxRecordBytes
	}
	free := r.records[len(r.records):]
	records, err := decoder.Decompress(free, value, limit)
	if len(records) > 0 && cap(free) > 0 && &records[0] == &free[:1][0] {
		r.records = r.records[:len(r.records)+len(records)]
	}
	r.size += len(records)
	return records, err
}

// Messages returns those that were added.
func (r *Round) Messages() []*Message { return r.messages }

// ExcuseStale marks the quotes that are not fresh and were sent during an outage of the beacons.
func (r *Round) ExcuseStale(config *verify.Config, outageAt func(time.Time) bool) {
	for i := range r.batches {
		b := &r.batches[i]
		old := b.Beacon && b.Time.Sub(b.BeaconTime) > cmp.Or(config.MaxBeaconAge, usualBeaconAge)
		if b.Quote != nil && (old || !b.Beacon && config.RequireFresh) {
			b.BeaconOutage = outageAt(b.Time)
		}
	}
}

// Verify runs the engine, and returns each message's batch with its outcome. They are valid until Reset.
func (r *Round) Verify(observer verify.Observer) []verify.Batch {
	r.Engine.Round(r.batches, observer)
	for _, request := range r.enrolling {
		r.registrar.Reply(request)
	}
	r.enrolling = nil
	return r.batches
}

// Reset empties the round.
func (r *Round) Reset() {
	clear(r.batches)
	clear(r.messages)
	for i := range r.batches {
		// These may be large, and the slot may not be used again for long.
		s := &r.slots[i]
		s.Records, s.FirmwareLog, s.Live = nil, nil, nil
	}
	r.messages, r.batches, r.records, r.size = r.messages[:0], r.batches[:0], r.records[:0], 0
}
