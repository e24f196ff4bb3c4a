package verify

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// maxRecordNumber leaves room to count on without overflow.
const maxRecordNumber = 1 << 62

// admit finds the batch's stream and its new records. It reports whether there is more to do.
func (j *job) admit() bool {
	b, h := j.batch, j.host
	b.Err, b.Accepted = nil, 0
	if b.HasPosition && h.Applied(b.Position, b.Time) {
		return false
	}
	h.advance(b, j.now)
	if b.Err = j.read(); b.Err != nil {
		j.reject()
		return false
	}
	j.checkSignature()
	if j.stream = j.chooseStream(); j.stream == nil {
		return false
	}
	s := j.stream
	h.raised.forget(malformedBatch)
	if b.FirstRecord+uint64(len(j.log.Records)) > s.next {
		j.branchIfMoved()
	}
	if b.FirstRecord > s.next {
		j.skipGap()
	}
	repeated := min(s.next-b.FirstRecord, uint64(len(j.log.Records)))
	j.records, j.first, j.rulesAt, j.overtaken = j.log.Records[repeated:], s.next, 0, false
	heartbeat := len(j.log.Records) == 0 && b.FirstRecord == s.next && b.Quote == nil
	if len(j.records) > 0 || heartbeat {
		j.heard()
	}
	if len(j.records) > 0 && s != h.proven {
		h.current = s
	}
	s.next += uint64(len(j.records))
	b.Accepted = len(j.records)
	return true
}

func (j *job) read() error {
	b := j.batch
	switch {
	case b.Unusable != nil:
		return b.Unusable
	case b.FirstRecord == 0 || b.FirstRecord > maxRecordNumber:
		return fmt.Errorf("first record %d is out of range: records count from 1", b.FirstRecord)
	case (b.Quote == nil) != (b.Signature == nil):
		return errors.New("a quote and its signature must be sent together")
	default:
		return j.log.Unmarshal(b.Records)
	}
}

// reject reports the first of a run of unusable messages.
func (j *job) reject() {
	if j.engine.file != nil || !j.host.raised.first(malformedBatch) {
		return
	}
	reason := j.batch.Err.Error()
	j.raise(finding{
		kind: malformedBatch, record: min(j.batch.FirstRecord, maxRecordNumber), cause: reason, details: map[string]string{"reason": reason},
		message: "A message could not be used: " + reason + ". It is kept in ima.rejected; fix the producer and send the records again.",
	})
}

// checkSignature sets j.key if the batch has a quote that the host's key signed over the stated nonce.
func (j *job) checkSignature() {
	b, h := j.batch, j.host
	j.key, j.quoteErr = nil, nil
	if b.Quote == nil {
		return
	}
	if j.quoteErr = j.quote.Unmarshal(b.Quote, b.Signature); j.quoteErr != nil {
		return
	}
	key, offered := j.trustedKey()
	switch {
	case key == nil:
	case !j.quote.SignedBy(key.key):
		j.quoteErr = errors.New("the host's key did not sign it")
	case (b.Nonce != nil || b.Beacon) && !bytes.Equal(b.Nonce, j.quote.Nonce):
		j.quoteErr = errors.New("it was not made over this nonce, or for this host and boot")
	default:
		j.key = key
		if offered {
			h.pinned, h.pinnedKey = bytes.Clone(b.OfferedKey), key
		}
	}
}

// trustedKey returns the key that quotes must bear, and whether the host has only now offered it.
func (j *job) trustedKey() (key *Key, offered bool) {
	b, h := j.batch, j.host
	switch {
	case b.KeyUnusable != nil:
		return nil, false
	case b.Key != nil:
		return b.Key, false
	case !j.engine.config.TrustOnFirstUse:
		return nil, false
	case h.proven != nil && h.signerEnrolled:
		// Removing a host's enrolled key revokes it. It does not open the id to whoever comes first.
		return nil, false
	case h.pinned != nil:
		if h.pinnedKey == nil {
			h.pinnedKey, _ = ParseKey(h.pinned)
		}
		return h.pinnedKey, false
	case b.OfferedKey != nil:
		key, _ = ParseKey(b.OfferedKey)
		return key, true
	default:
		return nil, false
	}
}

// chooseStream returns nil for a message from a boot that is over.
func (j *job) chooseStream() *stream {
	b, h := j.batch, j.host
	s := h.stream(b.BootID)
	if s != nil && (!s.broken() || b.FirstRecord != 1 || len(j.log.Records) == 0) {
		return s
	}
	// Only the TPM's own word can bring such a boot back.
	if past := h.pastBoot(b.BootID); past != nil && past.superseded && (j.key == nil || j.behindHost()) {
		return nil
	}
	s = h.open(b, j.now)
	s.policy, s.rulesDue = j.engine.rules.Fingerprint(), true
	banks := b.Banks
	if banks == 0 {
		banks = defaultBanks
	}
	banks |= h.wantedBanks
	if b.Quote != nil && j.quoteErr == nil {
		banks |= j.quote.Banks()
	}
	unsettled := banks
	if file := j.engine.file; file != nil {
		unsettled = file.claimedBanks
		if len(j.log.Records) > 0 {
			if own := pcr.OfSize(len(j.log.Records[0].Digest)); own != 0 {
				banks = banks.With(own)
			}
		}
	}
	s.replay.Start(banks, unsettled)
	return s
}

// behindHost reports whether the signed quote is no newer than the last one that the host gave.
func (j *job) behindHost() bool {
	h := j.host
	return h.proven != nil && h.signer == j.key.key.Fingerprint && j.quote.Clock.Compare(h.clock) <= 0
}

func (j *job) skipGap() {
	s := j.stream
	from, to := s.next, j.batch.FirstRecord-1
	s.next, s.gap = j.batch.FirstRecord, true
	j.heard()
	if !s.breakAt(from) {
		return
	}
	missing := fmt.Sprintf("Records %d to %d are", from, to)
	if from == to {
		missing = fmt.Sprintf("Record %d is", from)
	}
	j.raise(finding{
		kind: logGap, record: from,
		message: missing + " missing, so nothing later can be attested. The host must send its log again from record 1; the agent does so by itself.",
		details: map[string]string{"first_missing": strconv.FormatUint(from, 10), "last_missing": strconv.FormatUint(to, 10)},
	})
}
