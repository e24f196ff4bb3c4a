package agent

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/ingest"
)

const (
	// readingsPerChange is how many a processor needs before it believes a disagreement.
	readingsPerChange = 2
	// liveRefresh serves a processor that dropped a report, such as one that lacked the host's key.
	liveRefresh = 5 * time.Minute
	// maxLiveAge is the age at which a report counts as left behind by a reader that has stopped.
	maxLiveAge = 2 * time.Minute
)

// liveSender decides which readings of the live status are worth a message.
type liveSender struct {
	// report is the newest reading, until it has been sent.
	report        []byte
	recordsBefore uint64
	modified      time.Time

	// devices is a digest of that reading's devices, and lastEvent the log's last dm record.
	devices   [sha256.Size]byte
	lastEvent uint64
	// owed counts the readings to send that are newer than lastEvent, and owedAt is when it was last set.
	owed   int
	owedAt time.Time

	reading problem
}

func (s *liveSender) owe() { s.owed, s.owedAt = readingsPerChange, time.Now() }

// lookForReading must come before the log is read, so that a reading never runs ahead of the records sent.
func (a *agent) lookForReading() {
	s := &a.live
	if info, err := os.Stat(a.LiveFile); err != nil || time.Since(info.ModTime()) > maxLiveAge {
		s.report = nil
	} else if !info.ModTime().Equal(s.modified) {
		s.modified = info.ModTime()
		s.reading.report(a.Logger, a.takeReading(), "sending no live status", "sending live status again")
	}
}

// liveDue reports whether a reading is waiting to be sent.
func (a *agent) liveDue() bool {
	s := &a.live
	// A change of the log alone must be compared too: that is how an invented record shows.
	if last := a.log.LastEvent(); last != s.lastEvent || time.Since(s.owedAt) > liveRefresh {
		s.lastEvent = last
		s.owe()
	}
	return s.report != nil && s.owed > 0 && a.quoting.err == nil
}

func (a *agent) takeReading() error {
	s := &a.live
	s.report = nil
	data, report, err := a.readLiveFile(a.producer)
	if err != nil {
		return err
	}
	s.report, s.recordsBefore = data, report.Reading.RecordsBefore
	if devices := sha256.Sum256((&live.Report{Devices: report.Devices}).Marshal()); devices != s.devices {
		s.devices = devices
		s.owe()
	}
	return nil
}

func (c Config) readLiveFile(producer *ingest.Producer) ([]byte, *live.Report, error) {
	data, err := readBounded(c.LiveFile)
	if err != nil {
		return nil, nil, err
	}
	report, err := live.Unmarshal(data)
	if err == nil {
		quote := []byte("stand-in")
		err = checkSendable(producer, ingest.Message{Live: data, Quote: quote, Signature: quote, LiveQuote: quote, LiveSignature: quote})
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", c.LiveFile, err)
	}
	return data, report, nil
}

// attachLive binds the waiting reading to the message's quote with a second quote. The first one's
// qualifying data stays as it is, or a processor that knows no live status would call it invalid.
func (a *agent) attachLive(ctx context.Context, m *ingest.Message) {
	s := &a.live
	if m.Quote == nil || !a.liveDue() {
		return
	}
	qualifying := live.QualifyingData(m.Quote, s.report)
	quote, err := a.tpm.Sign(ctx, qualifying[:])
	if s.reading.report(a.Logger, err, "sending no live status", "sending live status again"); err != nil {
		s.report = nil
		return
	}
	m.Live, m.LiveQuote, m.LiveSignature = s.report, quote.Attest, quote.Signature
}

// sent notes that Kafka has the waiting reading.
func (s *liveSender) sent() {
	if s.report = nil; s.recordsBefore >= s.lastEvent {
		s.owed--
	}
}

// checkLive says nothing of a host without live status, which is optional.
func (d *doctor) checkLive() {
	const fix = "restart imaflow-live.service, and read its journal"
	info, err := os.Stat(d.LiveFile)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	producer := ingest.NewProducer(d.Cluster)
	defer producer.Close()
	switch _, report, readErr := d.readLiveFile(producer); {
	case err != nil || readErr != nil:
		d.add("live", Warned, cmp.Or(err, readErr).Error(), fix)
	case time.Since(info.ModTime()) > maxLiveAge:
		d.add("live", Warned, d.LiveFile+" is too old to be sent", fix)
	default:
		d.add("live", Passed, fmt.Sprintf("the report is recent, and lists %d devices", len(report.Devices)), "")
	}
}
