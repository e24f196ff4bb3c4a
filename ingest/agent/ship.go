package agent

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/agent/internal/state"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
	"github.com/imaflow/imaflow/ingest/internal/control"
)

const (
	batchSize = 256 << 10
	// maxQuoteLag is half of how far back a processor looks for a quote's prefix.
	maxQuoteLag   = 4096
	quoteAttempts = 4
	// recheckPolls is how many polls after a quote also look at the TPM.
	recheckPolls = 3
)

// errEmptyLog stands in for a quote that no prefix could match, and that would look like tampering.
var errEmptyLog = errors.New("the IMA log is empty, so there is nothing to quote")

// sendError is a failure of Kafka, which may pass.
type sendError struct{ error }

func (e sendError) Unwrap() error { return e.error }

// openLog makes sure that the log is open at the right place for this boot.
func (a *agent) openLog() error {
	bootID, err := a.bootID()
	if err != nil {
		return err
	}
	sameBoot := a.state.BootID == bootID && a.state.Host == a.Host
	if a.log != nil {
		if sameBoot && !a.log.Replaced() {
			return nil
		}
		a.log.Close()
	}
	if !sameBoot {
		a.state, a.resendWanted, a.enroller.introduced = state.State{Host: a.Host, BootID: bootID}, false, false
	}
	// A processor has dropped the records that came with a key whose quotes it refused.
	if label := a.state.KeyLabel; label != nil && *label != a.KeyLabel {
		a.state.Sent, a.enroller.introduced = follow.Mark{}, false
	}
	a.state.KeyLabel = &a.KeyLabel
	if a.log, err = follow.Open(a.Log, a.state.Sent); err != nil {
		return err
	}
	if a.log.Done() != a.state.Sent {
		a.Logger.Warn("the log no longer holds the records sent in this boot; starting from record 1", "sent", a.state.Sent.Records)
		a.state.Sent = a.log.Done()
	}
	return nil
}

// ship sends the log to its end, and a quote with the last batch. The kernel logs a record before
// it extends the PCR, so the log is read once more after the quote, and then holds all that it covers.
func (a *agent) ship(ctx context.Context) error {
	if err := a.catchUp(ctx); err != nil {
		return err
	}
	var evidence ingest.Message
	overtaken := true
	for attempt := 0; overtaken && attempt < quoteAttempts; attempt++ {
		records, pcrs := a.log.Records(), a.log.PCRs()
		a.updates, _ = a.tpm.Updates(ctx) // Quoting reports the error.
		evidence = a.quote(ctx)
		if err := a.catchUp(ctx); err != nil {
			return err
		}
		overtaken = evidence.Quote != nil && (a.log.PCRs() != pcrs || a.log.Records()-records > maxQuoteLag)
	}
	if overtaken {
		evidence = ingest.Message{Key: evidence.Key}
	}
	if err := a.sendLast(ctx, evidence); err != nil {
		return err
	}
	a.quotedPlainNonce, a.rechecks = evidence.Nonce != nil, 0
	if evidence.Quote != nil {
		a.rechecks = recheckPolls
		if a.control.Enrols() && !a.enroller.introduced {
			a.expect(requestWait)
		}
		a.enroller.introduced = true
	}
	a.nextMessage = soonerThan(a.QuoteInterval)
	if overtaken {
		a.nextMessage = soonerThan(a.PollInterval)
	}
	return nil
}

// sendLast sends the last batch with the quote, and whatever else is owed to the processors.
func (a *agent) sendLast(ctx context.Context, m ingest.Message) error {
	if !a.state.BootSent || a.log.Done().Records == 0 {
		m.FirmwareLog, m.Cmdline = a.readBoot()
		a.live.owe()
	}
	a.attachLive(ctx, &m)
	if err := a.send(ctx, m); err != nil {
		return err
	}
	if m.Live != nil {
		a.live.sent()
	}
	a.state.BootSent = true
	a.saving.report(a.Logger, a.save(), "a restart will send records again", "saving the state again")
	return nil
}

// extended reports that a PCR changed during or just after the last quote. Its record may have been
// sent with that quote, and then the log shows nothing new that would bring the next.
func (a *agent) extended(ctx context.Context) bool {
	if a.rechecks == 0 {
		return false
	}
	a.rechecks--
	updates, err := a.tpm.Updates(ctx)
	return err == nil && updates != a.updates
}

// catchUp reads to the end of the log. It sends the full batches and leaves the rest pending.
func (a *agent) catchUp(ctx context.Context) error {
	for {
		full, err := a.log.Fill(batchSize)
		if full || err != nil && len(a.log.Pending()) > 0 {
			err = cmp.Or(a.send(ctx, ingest.Message{Key: a.keyHeader(ctx)}), err)
		}
		if err != nil || !full {
			return err
		}
	}
}

// quote returns a message that holds only evidence, or nothing if the TPM gives none.
func (a *agent) quote(ctx context.Context) (m ingest.Message) {
	var qualifying [32]byte
	if m.Beacon = a.control.Beacon(a.MaxBeaconAge); m.Beacon != nil {
		qualifying = control.QualifyingData(m.Beacon, a.Host, a.state.BootID)
	} else {
		_, _ = rand.Read(qualifying[:]) // It never fails.
		m.Nonce = qualifying[:]
	}
	var quote *tpm.Quote
	err := errEmptyLog
	if a.log.Records() > 0 {
		quote, err = a.tpm.Quote(ctx, tpm.Request{
			QualifyingData: qualifying[:], LogPCRs: tpm.PCRs(a.log.PCRs()), BootAggregate: a.log.BootAggregate(),
		})
	}
	a.quoting.report(a.Logger, err, "sending without quotes, so this host is not attested", "quoting again")
	if err != nil {
		return ingest.Message{}
	}
	if !a.keyChecked && state.KeyChanged(a.StateDir, quote.Key.PEM) {
		a.Logger.Warn(keyChanged + "; " + keyChangedFix)
	}
	a.keyChecked = true
	m.Quote, m.Signature, m.PCRValues, m.Key = quote.Attest, quote.Signature, quote.PCRValues, quote.Key.TPM2B
	return m
}

// send adds the pending records to a message and sends it.
func (a *agent) send(ctx context.Context, m ingest.Message) error {
	m.Host, m.BootID = a.Host, a.state.BootID
	m.FirstRecord, m.Records = a.log.Done().Records+1, a.log.Pending()
	if m.FirstRecord == 1 {
		a.state.BootSent = false
		// Without a TPM the default serves, and quoting reports the error.
		if banks, err := a.tpm.Banks(ctx); err == nil {
			m.Banks = []byte(banks[0].Name)
		}
	}
	if err := a.producer.Send(ctx, m); err != nil {
		return sendError{err}
	}
	a.log.Advance()
	a.state.Sent = a.log.Done()
	a.Logger.Debug("sent a batch", "first_record", m.FirstRecord, "records", a.state.Sent.Records+1-m.FirstRecord,
		"quoted", m.Quote != nil, "fresh", m.Beacon != nil)
	a.saving.report(a.Logger, a.save(), "a restart will send records again", "saving the state again")
	return nil
}

func (a *agent) save() error {
	if a.state == a.saved {
		return nil
	}
	if err := state.Save(a.StateDir, a.state); err != nil {
		return fmt.Errorf("cannot save the state: %w", err)
	}
	a.saved = a.state
	return nil
}
