package attest

import (
	"crypto"
	"errors"
	"fmt"
	"strconv"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// maxRecordNumber leaves room to count on without overflow.
const maxRecordNumber = 1 << 62

// frame cuts the batch into records. It reports false for a batch that was applied before, and
// for one that cannot be used, whose Err it sets.
func (v *Visit) frame() bool {
	b, h := v.Batch, v.Host
	b.Err, b.Accepted = nil, 0
	if b.HasPosition && h.Applied(b.Position, b.Time) {
		return false
	}
	h.advance(b, v.Now)
	v.applyStanding()
	b.Err = v.read()
	return b.Err == nil
}

// admit finds the batch's stream and its new records. It reports whether there is more to do.
func (v *Visit) admit() bool {
	b, h := v.Batch, v.Host
	v.Quote.check(v)
	if v.Stream = v.chooseStream(); v.Stream == nil {
		return false
	}
	s := v.Stream
	h.raised.Forget(anomaly.MalformedBatch)
	if b.FirstRecord+uint64(len(v.log.Records)) > s.next {
		v.branchIfMoved()
	}
	if b.FirstRecord > s.next {
		v.skipGap()
	}
	repeated := min(s.next-b.FirstRecord, uint64(len(v.log.Records)))
	v.Records.List, v.Records.First = v.log.Records[repeated:], s.next
	heartbeat := len(v.log.Records) == 0 && b.FirstRecord == s.next && b.Quote == nil
	if len(v.Records.List) > 0 || heartbeat {
		v.heard()
	}
	if len(v.Records.List) > 0 && s != h.proven {
		h.current = s
	}
	s.next += uint64(len(v.Records.List))
	b.Accepted = len(v.Records.List)
	return true
}

func (v *Visit) read() error {
	b := v.Batch
	switch {
	case b.Unusable != nil:
		return b.Unusable
	case b.FirstRecord == 0 || b.FirstRecord > maxRecordNumber:
		return fmt.Errorf("first record %d is out of range: records count from 1", b.FirstRecord)
	case (b.Quote == nil) != (b.Signature == nil):
		return errors.New("a quote and its signature must be sent together")
	default:
		return v.log.Unmarshal(b.Records)
	}
}

// reject reports an unusable message. Only the first of a run is an anomaly.
func (v *Visit) reject() {
	reason := v.Batch.Err.Error()
	v.Raise(anomaly.Cause{
		Kind: anomaly.MalformedBatch, Quiet: !v.Host.raised.First(anomaly.MalformedBatch),
		Record: min(v.Batch.FirstRecord, maxRecordNumber), Which: reason, Details: map[string]string{"reason": reason},
		Message: "A message could not be used: " + reason + ". It is kept in ima.rejected; fix the producer and send the records again.",
	})
}

// defaultBanks are replayed for a host that names none.
var defaultBanks = pcr.Banks(0).With(crypto.SHA256)

// chooseStream returns nil for a message from a boot that is over.
func (v *Visit) chooseStream() *Stream {
	b, h := v.Batch, v.Host
	s := h.stream(b.BootID)
	if s != nil && (!s.Broken() && !s.resendWanted || b.FirstRecord != 1 || len(v.log.Records) == 0) {
		return s
	}
	// Only the TPM's own word can bring such a boot back.
	if past := h.pastBoot(b.BootID); past != nil && past.superseded && (v.Quote.Key == nil || v.Quote.behindHost()) {
		return nil
	}
	s = h.open(b, v.Now)
	banks := b.Banks
	if banks == 0 && b.NativeBanks == 0 {
		banks = defaultBanks
	}
	banks |= h.wantedBanks
	if b.Quote != nil && v.Quote.Err == nil {
		banks |= v.Quote.Banks()
	}
	s.Replay.Start(banks|b.NativeBanks, banks)
	return s
}

func (v *Visit) skipGap() {
	s := v.Stream
	from, to := s.next, v.Batch.FirstRecord-1
	s.next, s.gap = v.Batch.FirstRecord, true
	v.heard()
	if !s.breakAt(from) {
		return
	}
	missing := fmt.Sprintf("Records %d to %d are", from, to)
	if from == to {
		missing = fmt.Sprintf("Record %d is", from)
	}
	v.Raise(anomaly.Cause{
		Kind: anomaly.LogGap, Record: from,
		Message: missing + " missing, so nothing later can be attested. The host must send its log again from record 1; the agent does so by itself.",
		Details: map[string]string{"first_missing": strconv.FormatUint(from, 10), "last_missing": strconv.FormatUint(to, 10)},
	})
}
