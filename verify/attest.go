package verify

import (
	"fmt"
	"math/bits"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// judgeQuote attests what the batch's quote proves, or says why it proves nothing.
func (j *job) judgeQuote() {
	s := j.stream
	switch {
	case j.quoteErr != nil:
		j.heard()
		j.refuse(finding{
			kind: quoteInvalid, details: map[string]string{"reason": j.quoteErr.Error()},
			message: "A quote is invalid: " + j.quoteErr.Error() + ". Check that the enrolled key is this host's; if it is, someone else is speaking for the host.",
		})
	case j.key == nil:
		j.heard()
		j.reportUnknownKey()
	case j.isRepeat():
	case s.broken() && s.brokenAt <= j.first:
		j.heard()
	default:
		j.heard()
		if j.admitsQuote() {
			j.settleQuote(j.match())
		}
	}
}

// quoteID tells one quote from another with the same clock. It is never zero.
func (j *job) quoteID() uint64 { return xxhash.Sum64(j.batch.Quote) | 1 }

// refuse raises a finding about the quote, once until a quote is accepted.
func (j *job) refuse(f finding) {
	f.cause = strconv.FormatUint(j.quoteID(), 16)
	j.raiseOnce(f)
}

func (j *job) reportUnknownKey() {
	j.stream.cannotAttest = !j.stream.covered() || j.stream != j.host.proven
	f := finding{kind: keyUnknown, message: "A quote came from a host with no enrolled key, so it attests nothing. Put the output of `imaflow-agent key` in the key directory as HOST.pem."}
	if err := j.batch.KeyUnusable; err != nil {
		f.message = "The host's enrolled key cannot be used, so its quotes attest nothing: " + err.Error() + ". Enrol the output of `imaflow-agent key`."
	}
	if j.engine.file != nil {
		f.severity, f.message = High, "The quote cannot be checked without the host's key, so it attests nothing. Give the key with --key."
	}
	j.refuse(f)
}

// isRepeat reports whether the signed quote is an old one, and raises an anomaly if it is
// passed off as new.
func (j *job) isRepeat() bool {
	h, s, clock := j.host, j.stream, j.quote.Clock
	if !j.behindHost() {
		return false
	}
	sameBoot := s.bootID == h.proven.bootID && clock.CompareBoot(h.bootClock) >= 0
	switch {
	case !sameBoot:
	case clock == h.clock:
		// A new generation may rest on the last quote of the one before, but on none older.
		return s.lastQuote == j.quoteID()
	case s != h.proven || s.broken() || s.covered():
		return true
	default:
		// A quote cannot cover more records than a later one did.
		if match := j.match(); !match.Found || match.Records <= s.replay.AttestedTo(pcr.IMA) {
			return true
		}
	}
	j.heard()
	j.refuse(finding{
		kind: tpmClockRegressed,
		message: "A quote is older, by the TPM's own clock, than one this host has already given: an earlier boot's evidence is being sent as new. " +
			"Investigate the host. If its TPM was cleared or restored from a snapshot, enrol a new key.",
		details: map[string]string{
			"found":  fmt.Sprintf("boot %d, %d ms", clock.Resets, clock.Milliseconds),
			"wanted": fmt.Sprintf("after boot %d, %d ms", h.clock.Resets, h.clock.Milliseconds),
		},
	})
	if s.bootID != h.proven.bootID {
		h.close(s, true)
	}
	return true
}

// admitsQuote reports whether a signed quote is of a kind that can attest this stream.
func (j *job) admitsQuote() bool {
	s, q := j.stream, &j.quote
	switch {
	case !q.Selects(pcr.IMA, q.Banks()):
		j.cannotAttest("The quote leaves out PCR 10, where the kernel measures, so it attests nothing. Quote PCR 10 and every other PCR that the log names.")
	case !q.Selects(pcr.IMA, s.replay.Banks()):
		j.askForBanks()
	case j.checkFreshness() || !j.engine.config.RequireFresh:
		return true
	default:
		s.cannotAttest, j.host.fresh = !s.covered() || s != j.host.proven, false
	}
	return false
}

// askForBanks breaks the stream, so that the next generation replays every bank of the quote.
func (j *job) askForBanks() {
	banks := j.quote.Banks()
	j.host.wantedBanks = banks
	j.cannotAttest(fmt.Sprintf("The quote is of bank %s, which was not asked for on record 1. Send the log again with that in the banks header.", banks&^j.stream.replay.Banks()))
	j.stream.breakAt(j.stream.next)
}

func (j *job) cannotAttest(message string) {
	j.stream.cannotAttest = true
	j.refuse(finding{kind: unattested, message: message})
}

func (j *job) isFresh() bool {
	if !j.batch.Beacon || j.batch.BeaconTime.IsZero() {
		return false
	}
	age := j.now.since(toMillis(j.batch.BeaconTime))
	return age >= -beaconSkew && age <= j.engine.config.MaxBeaconAge
}

// checkFreshness reports whether the quote is fresh, and raises an anomaly if it should have been.
func (j *job) checkFreshness() bool {
	b, required := j.batch, j.engine.config.RequireFresh
	var problem string
	switch {
	case j.isFresh():
		j.stream.raised.forget(quoteStale)
		return true
	case !b.Beacon && !required:
		return false
	case !b.Beacon:
		problem = "was made over a plain nonce, not a beacon"
	case b.BeaconTime.IsZero():
		problem = "was made over a beacon that no processor issued"
	default:
		problem = fmt.Sprintf("was made over a beacon %s old when the broker took it", j.now.since(toMillis(b.BeaconTime)).Round(time.Second))
	}
	f := finding{
		kind:    quoteStale,
		message: "A quote " + problem + ", so it may not show the present. Check that the agent can read ima.control, and the clocks of brokers and processors.",
	}
	if required {
		f.severity = High
	}
	j.refuse(f)
	return false
}

func (j *job) match() pcr.Match {
	e, s := j.engine, j.stream
	j.quote.Claim.Values, j.quote.Claim.MayFail = j.batch.PCRValues, s.noTPM || j.key != nil && j.behindHost()
	match := e.matcher.Match(&s.replay, &j.quote.Claim, s.attestable(), &e.hasher)
	// No kernel lets a quote be taken before boot_aggregate is extended.
	match.Found = match.Found && match.Records > 0
	return match
}

func (j *job) settleQuote(match pcr.Match) {
	switch s := j.stream; {
	case match.Found:
		j.attest(match)
	case s.broken():
	case match.Missing.Bank != 0 && s.replay.Names(match.Missing.Index):
		j.askForBanks()
	case match.Missing.Bank != 0:
		j.cannotAttest(fmt.Sprintf("The quote also covers %s PCR %d, whose value was not given, so it cannot be compared with the log. Give the values of its other PCRs with it (pcr-values).",
			pcr.Name(match.Missing.Bank), match.Missing.Index))
	case s.noTPM && j.quotesEmptyLog():
	default:
		j.reportMismatch("the TPM's quote")
	}
}

// quotesEmptyLog reports whether the quote agrees that the kernel has extended nothing.
func (j *job) quotesEmptyLog() bool {
	var empty pcr.Replay
	empty.Start(j.stream.replay.Banks(), 0)
	return j.engine.matcher.Match(&empty, &j.quote.Claim, 0, &j.engine.hasher).Found
}

func (j *job) reportMismatch(evidence string) {
	s := j.stream
	from := s.replay.AttestedTo(pcr.IMA) + 1
	if !s.breakAt(from) {
		return
	}
	if s.excerpt {
		j.raiseOnce(finding{
			kind: logGap, record: 1,
			message: "The log does not start at boot (record 1 is not boot_aggregate), so it cannot match " + evidence + ". Use the whole log.",
		})
		return
	}
	j.raise(finding{
		kind: pcrMismatch, details: map[string]string{"first_unattested": strconv.FormatUint(from, 10)},
		message: fmt.Sprintf("No prefix of the log replays to %s: from record %d on, records were changed, dropped, added or reordered, or the log ends before the quote or is another boot's. Investigate the host.",
			evidence, from),
	})
}

func (j *job) attest(match pcr.Match) {
	e, h, s := j.engine, j.host, j.stream
	e.matcher.Settle(&s.replay, match)
	before := s.replay.Attested()
	uncovered := s.replay.Attest(match)
	progress := s.replay.Attested() != before
	if progress {
		j.reportWatermarks(match.Records)
	}
	putOff := e.file == nil && s == h.proven && s.deviceBytes() > largeHost && j.now/largeHostPeriod == h.lastQuote/largeHostPeriod
	// A new generation that rests on the last one's quote makes it no younger.
	if h.proven == nil || h.proven.lastQuote != j.quoteID() {
		h.lastQuote = j.now
	}
	s.lastQuote, s.noTPM, s.cannotAttest = j.quoteID(), false, false
	s.raised.forget(quoteInvalid, keyUnknown, tpmClockRegressed)
	h.prove(s, j.key, j.quote.Clock)
	h.fresh, h.returned = j.isFresh(), e.config.SilentAfter > 0 && j.now.since(h.lastQuote) >= e.config.SilentAfter
	if uncovered != 0 {
		j.cannotAttest(uncoveredMessage(uint32(bits.TrailingZeros64(uncovered))))
	} else if !h.returned {
		s.raised.forget(unattested)
		j.quoted(progress)
	}
	j.checkAggregate(match.Records)
	j.checkBankStrength(match)
	switch {
	case putOff:
	case s.lastChange <= match.Records:
		j.rulesAt = match.Records
	case e.file == nil:
		// The state that it covers is gone. Without this, a host whose quotes always lag is never judged.
		j.rulesAt, j.overtaken = s.next-1, true
	}
}

func uncoveredMessage(index uint32) string {
	if pcr.Attestable&(1<<index) == 0 {
		return fmt.Sprintf("The log has records in PCR %d, which software can reset, so they are never attested. If the IMA policy does not send records there, someone has added them.", index)
	}
	return fmt.Sprintf("The log has records in PCR %d, which the quote leaves out, so they are not attested. Quote that PCR too; if the IMA policy does not use it, someone has added them.", index)
}

func (j *job) checkBankStrength(match pcr.Match) {
	if match.Padded != 0 {
		j.reportPadded(match.Padded)
	} else if j.quote.RestsOnSHA1(j.stream.replay.Banks()) {
		j.raiseOnce(finding{
			kind: weakBank, record: 1, attested: true,
			message: "The quote rests on SHA-1 alone, in which collisions can be made. Quote a SHA-256 bank with a key that signs with SHA-256.",
		})
	}
}

func (j *job) reportPadded(banks Banks) {
	if j.stream.raised.has(weakBank) {
		return
	}
	j.raiseOnce(finding{
		kind: weakBank, record: 1, attested: j.key != nil, details: map[string]string{"banks": banks.String()},
		message: fmt.Sprintf("The kernel extends bank %s with padded SHA-1, so it is no stronger than SHA-1. Build that hash into the kernel, or rely on another bank.", banks),
	})
}
