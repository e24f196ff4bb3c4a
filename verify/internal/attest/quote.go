package attest

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// Quote is the quote of one batch. It must pass check, isRepeat, Admits and Match, in that
// order, before Settle lets it attest.
type Quote struct {
	quote.Quote
	// Key is set when the quote is well formed and that key signed it.
	Key *quote.Key
	// Err is why the quote is invalid. With no Key either, there was none to check it with.
	Err error

	visit *Visit
	proof Proof
}

// judge attests what the quote proves, or says why it proves nothing and returns nil.
func (q *Quote) judge() *Proof {
	s := q.visit.Stream
	switch {
	case q.Err != nil:
		q.visit.heard()
		q.ReportInvalid()
	case q.Key == nil:
		q.visit.heard()
		q.reportUnknownKey()
	case q.isRepeat():
	case s.Broken() && s.brokenAt <= q.visit.Records.First:
		q.visit.heard()
	default:
		q.visit.heard()
		if q.Admits() {
			return q.Settle(q.Match())
		}
	}
	return nil
}

// ReportInvalid reports the quote's Err.
func (q *Quote) ReportInvalid() { q.Refuse(q.Invalid()) }

// Invalid words the quote's Err.
func (q *Quote) Invalid() anomaly.Cause {
	advice := "Check that the enrolled key is this host's; if it is, someone else is speaking for the host."
	if wrong, ok := errors.AsType[*quote.WrongNonce](q.Err); ok {
		advice = wrong.Advice()
	}
	return anomaly.Cause{
		Kind: anomaly.QuoteInvalid, Details: map[string]string{"reason": q.Err.Error()},
		Message: "A quote is invalid: " + q.Err.Error() + ". " + advice,
	}
}

// KeyNotGiven is the cause for a saved quote that comes without a key.
var KeyNotGiven = anomaly.Cause{
	Kind: anomaly.KeyUnknown, Severity: anomaly.High,
	Message: "The quote cannot be checked without the host's key, so it attests nothing. Give the key with --key.",
}

// id tells one quote from another with the same clock. It is never zero.
func (q *Quote) id() uint64 { return xxhash.Sum64(q.visit.Batch.Quote) | 1 }

// Refuse raises a cause about the quote, once until a quote is accepted.
func (q *Quote) Refuse(f anomaly.Cause) {
	f.Evidence = f.Message
	f.Which = strconv.FormatUint(q.id(), 16)
	q.visit.RaiseOnce(f)
}

func (q *Quote) reportUnknownKey() {
	if q.visit.seekKey() {
		return
	}
	q.visit.Stream.cannotAttest = !q.visit.Stream.Covered() || q.visit.Stream != q.visit.Host.proven
	f := anomaly.Cause{Kind: anomaly.KeyUnknown, Message: "A quote came from a host with no enrolled key, so it attests nothing. List its endorsement key in the inventory, admit it with `imaflow host approve`, or put the output of `imaflow-agent key` in the key directory as HOST.pem."}
	if err := q.visit.Batch.KeyUnusable; err != nil {
		f.Message = "The host's enrolled key cannot be used, so its quotes attest nothing: " + err.Error() + ". Enrol the output of `imaflow-agent key`."
	}
	q.Refuse(f)
}

// behindHost reports whether the signed quote is no newer than the last one that the host gave.
func (q *Quote) behindHost() bool {
	h := q.visit.Host
	return h.proven != nil && h.signer == q.Key.Fingerprint && q.Clock.Compare(h.clock) <= 0
}

// isRepeat reports whether the signed quote is an old one, and raises an anomaly if it is
// passed off as new.
func (q *Quote) isRepeat() bool {
	h, s, clock := q.visit.Host, q.visit.Stream, q.Clock
	if !q.behindHost() {
		return false
	}
	sameBoot := s.bootID == h.proven.bootID && clock.CompareBoot(h.bootClock) >= 0
	switch {
	case !sameBoot:
	case clock == h.clock:
		// A new generation may rest on the last quote of the one before, but on none older.
		return s.lastQuote == q.id()
	case s != h.proven || s.Broken() || s.Covered():
		return true
	default:
		// A quote cannot cover more records than a later one did.
		if match := q.Match(); !match.Found || match.Records <= s.Replay.AttestedTo(pcr.IMA) {
			return true
		}
	}
	q.visit.heard()
	q.Refuse(anomaly.Cause{
		Kind: anomaly.TPMClockRegressed,
		Message: "A quote is older, by the TPM's own clock, than one this host has already given: an earlier boot's evidence is being sent as new. " +
			"Investigate the host. If its TPM was cleared or restored from a snapshot, give the agent a new --key-label and enrol that key, or run `imaflow host unpin` if it enrols by its endorsement key: the TPM would derive the old one again.",
		Details: map[string]string{
			"found":  fmt.Sprintf("boot %d, %d ms", clock.Resets, clock.Milliseconds),
			"wanted": fmt.Sprintf("after boot %d, %d ms", h.clock.Resets, h.clock.Milliseconds),
		},
	})
	if s.bootID != h.proven.bootID {
		h.close(s, true)
	}
	return true
}

// Admits reports whether a signed quote is of a kind that can attest this stream.
func (q *Quote) Admits() bool {
	s := q.visit.Stream
	switch {
	case !q.Selects(pcr.IMA, q.Banks()):
		q.CannotAttest("The quote leaves out PCR 10, where the kernel measures, so it attests nothing. Quote PCR 10 and every other PCR that the log names.")
	case !q.Selects(pcr.IMA, s.Replay.Banks()):
		q.askForBanks()
	case q.checkFreshness() || !q.visit.engine.config.RequireFresh:
		return true
	default:
		s.cannotAttest, q.visit.Host.fresh = !s.Covered() || s != q.visit.Host.proven, false
	}
	return false
}

// askForBanks breaks the stream, so that the next generation replays every bank of the quote.
func (q *Quote) askForBanks() {
	banks := q.Banks()
	q.visit.Host.wantedBanks = banks
	q.CannotAttest(fmt.Sprintf("The quote is of bank %s, which was not asked for on record 1. Send the log again with that in the banks header.", banks&^q.visit.Stream.Replay.Banks()))
	q.visit.Stream.breakAt(q.visit.Stream.next)
}

// CannotAttest reports that no quote of all the records is to be expected.
func (q *Quote) CannotAttest(message string) {
	q.visit.Stream.cannotAttest = true
	q.Refuse(anomaly.Cause{Kind: anomaly.Unattested, Message: message})
}

// Match looks for the prefix of the log that replays to the quote.
func (q *Quote) Match() pcr.Match {
	s := q.visit.Stream
	q.Claim.Values, q.Claim.MayFail = q.visit.Batch.PCRValues, s.noTPM || q.Key != nil && q.behindHost()
	match := q.visit.Match(&q.Claim)
	// No kernel lets a quote be taken before boot_aggregate is extended.
	match.Found = match.Found && match.Records > 0
	return match
}

// Settle attests a match. For a failure to match it reports the cause and returns nil.
func (q *Quote) Settle(match pcr.Match) *Proof {
	switch s := q.visit.Stream; {
	case match.Found:
		return q.attest(match)
	case s.Broken():
	case match.Missing.Bank != 0 && s.Replay.Names(match.Missing.Index):
		q.askForBanks()
	case match.Missing.Bank != 0:
		q.CannotAttest(fmt.Sprintf("The quote also covers %s PCR %d, whose value was not given, so it cannot be compared with the log. Give the values of its other PCRs with it (pcr-values).",
			pcr.Name(match.Missing.Bank), match.Missing.Index))
	case s.noTPM && q.coversEmptyLog():
	default:
		q.reportMismatch()
	}
	return nil
}

// reportMismatch says why no prefix of the log replays to the quote, as far as the quote shows.
func (q *Quote) reportMismatch() {
	const evidence = "the TPM's quote"
	given, proven := q.Claim.CheckValues()
	switch unextended := q.Claim.Unextended(); {
	case proven && unextended != 0:
		q.visit.ReportUnextended(evidence, unextended)
	case q.coversEmptyLog():
		q.visit.ReportUnextended(evidence, q.Banks())
	case given && !proven:
		q.visit.ReportMismatch(evidence, " The PCR values sent along are not those that were quoted, which can be the cause too: take them from the quote itself (tpm2_quote -o).")
	default:
		q.visit.ReportMismatch(evidence, "")
	}
}

// coversEmptyLog reports whether the quote agrees that the kernel has extended nothing.
func (q *Quote) coversEmptyLog() bool {
	var empty pcr.Replay
	empty.Start(q.visit.Stream.Replay.Banks(), 0)
	return q.visit.engine.matcher.Match(&empty, &q.Claim, 0, &q.visit.engine.hasher).Found
}

// Match looks for a prefix of the stream that replays to a claim, whoever made it.
func (v *Visit) Match(claim *pcr.Claim) pcr.Match {
	return v.engine.matcher.Match(&v.Stream.Replay, claim, v.Stream.Attestable(), &v.engine.hasher)
}

// LearnFrom drops the guesses about how the kernel extends its banks that the last match disproves.
func (v *Visit) LearnFrom(match pcr.Match) { v.engine.matcher.Settle(&v.Stream.Replay, match) }
