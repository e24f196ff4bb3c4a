package processor

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/compression"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/verify"
)

const (
	// A round has enough hosts to fill the hash lanes, and few enough bytes to stay in the CPU's cache.
	roundBatches = 256
	roundBytes   = 2 << 20

	// A value may hold maxRecordBytes of records. A small one may hold less, so that a few bytes
	// cannot buy much of a worker's time: logs compress about five to one.
	maxRecordBytes = 16 << 20
	freeExpansion  = 1 << 20
	maxRatio       = 200
	smallLimit     = 8 << 20
)

// round gathers batches for the engine, at most one from each host.
type round struct {
	engine  *verify.Engine
	policy  *verify.Policy
	beacons *control.Checker
	headers fetch.HeaderReader
	// A decoder is set up anew when its limit changes above smallLimit, so there are two.
	small, large compression.Decoder

	messages []*message
	batches  []verify.Batch
	slots    []slot
	// records holds the decompressed values, and size counts the plain ones too.
	records []byte
	size    int
}

// slot is the memory that one batch borrows.
type slot struct {
	ingest.Message
	nonce [sha256.Size]byte
}

func newRound(p *processor) round {
	config := p.Verify
	config.Policy = p.policy.Load()
	return round{
		engine: verify.NewEngine(config), policy: config.Policy,
		beacons: control.NewChecker(p.secret), slots: make([]slot, roundBatches), records: make([]byte, 0, 2*roundBytes),
	}
}

func (r *round) usePolicy(policy *verify.Policy) {
	if policy != r.policy {
		r.policy = policy
		r.engine.SetPolicy(policy)
	}
}

func (r *round) full() bool { return len(r.batches) == roundBatches || r.size >= roundBytes }

// admit adds a message to the round, unless it is a repeat, must wait, or cannot be shown to the engine.
func (w *worker) admit(m *message) {
	host, degree := m.host, w.suspects.messages[m.position()]
	if degree >= alone {
		w.verifyRound()
	}
	w.focus = focus{message: m}
	switch {
	case host.damaged != nil:
		w.reject(m, host.damaged)
	case w.suspects.strikes[host.id] >= maxStrikes:
		w.reject(m, errQuarantined)
	case degree >= bypass:
		w.reject(m, errPoison)
	case host.state.Applied(m.position(), m.time()):
	case m.partition.held[host.id] != nil:
		w.hold(m)
	default:
		w.prepare(m, degree)
	}
	w.focus = focus{}
	if degree >= alone {
		w.verifyRound()
	}
}

func (w *worker) prepare(m *message, degree care) {
	r, host := &w.round, m.host
	slot := &r.slots[len(r.batches)]
	// Ids that are the same as these are not allocated again.
	slot.Host, slot.BootID = host.id, host.bootID
	batch := verify.Batch{Host: host.state, Time: m.time(), Position: m.position(), HasPosition: true, Unusable: m.Err}
	if degree == reportOnly {
		batch.Unusable = errPoison
	}
	if batch.Unusable == nil {
		batch.Unusable = slot.Unmarshal(m.Key, m.Value, r.headers.Read(&m.Record))
		host.bootID = slot.BootID
		batch.BootID, batch.FirstRecord = slot.BootID, slot.FirstRecord
	}
	if patience := w.patience(m, &batch); patience > 0 {
		m.partition.held[host.id] = &hold{bootID: batch.BootID, firstRecord: batch.FirstRecord, patience: patience}
		w.hold(m)
		return
	}
	if batch.Unusable == nil {
		batch.Unusable = r.read(slot, &batch)
	}
	if w.keys.Refresh(&host.enrolment, host.id, time.Now()) {
		w.metrics.keyErrors.Inc()
		w.sampled.Error("a host's key cannot be used, so its quotes attest nothing", "host", host.id, "error", host.enrolment.Err)
	}
	batch.Key, batch.KeyUnusable = host.enrolment.Key, host.enrolment.Err
	r.messages, r.batches = append(r.messages, m), append(r.batches, batch)
}

// read fills in a batch's records and evidence.
func (r *round) read(s *slot, batch *verify.Batch) (err error) {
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
	batch.Records, err = r.decompress(s.Records)
	return err
}

func (r *round) decompress(value []byte) ([]byte, error) {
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

// verifyRound runs the engine on the batches gathered.
func (w *worker) verifyRound() {
	r := &w.round
	if len(r.batches) == 0 {
		return
	}
	w.focus = focus{round: r.messages}
	w.busy.begin()
	r.engine.Round(r.batches, w.out)
	w.busy.finish()
	w.focus = focus{}

	accepted := 0
	for i, m := range r.messages {
		batch := &r.batches[i]
		if err := cmp.Or(batch.Unusable, batch.Err); err != nil {
			w.reject(m, err)
		}
		accepted += batch.Accepted
		w.changed(m.host)
	}
	w.metrics.records.Add(float64(accepted))
	clear(r.batches)
	clear(r.messages)
	for i := range r.batches {
		r.slots[i].Records = nil // It may be large, and the slot may not be used again for long.
	}
	r.messages, r.batches, r.records, r.size = r.messages[:0], r.batches[:0], r.records[:0], 0
}
