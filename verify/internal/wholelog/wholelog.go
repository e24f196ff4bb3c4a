// Package wholelog takes one saved log through the core, part by part, in bounded memory.
//
// It differs from a host that keeps sending in that the evidence comes first. So the quote and the
// expected values are tried on each part, and only at the end is a failure to match reported.
package wholelog

import (
	"cmp"
	"crypto"
	"encoding/hex"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A Concluder is an appraiser that has more to say at the end of the log. The visit's Batch
// holds the evidence, and its Stream is nil if the log was empty.
type Concluder interface {
	Conclude(v *attest.Visit)
}

// Log is one log being read.
type Log struct {
	// DMEvents and Violations count the records of those sorts so far.
	DMEvents, Violations uint64

	engine    *attest.Engine
	host      attest.Host
	part      attest.Batch
	evidence  evidence
	anomalies collector
}

// New returns a log that has read nothing. Of the batch it takes the key and the evidence.
func New(host attest.Host, given attest.Batch, config attest.Config, appraisers ...attest.Appraiser) *Log {
	config.AttestWithin, config.SilentAfter, config.Measurements = 0, 0, false
	l := &Log{engine: attest.NewEngine(config, appraisers...), host: host, anomalies: collector{}}
	given.Host = &l.host
	l.evidence.init(l.engine.Hold(&given, &l.anomalies))
	l.part = attest.Batch{
		Host: &l.host, FirstRecord: 1, FirmwareLog: given.FirmwareLog, Cmdline: given.Cmdline,
		Banks: l.evidence.banks, NativeBanks: pcr.Banks(0).With(crypto.SHA1).With(crypto.SHA256),
	}
	return l
}

// Add reads the next whole records. After an error the Log is as it was.
func (l *Log) Add(records []byte) error {
	b := &l.part
	b.Records = records
	v, framed := l.engine.Frame(b, &l.anomalies)
	if len(framed) == 0 {
		return b.Err
	}
	if own := pcr.OfSize(len(framed[0].Digest)); own != 0 {
		b.NativeBanks = b.NativeBanks.With(own)
	}
	if !v.Replay() {
		return nil
	}
	v.Appraise(l.evidence.try(v.Stream))
	l.count(v.Records)
	b.FirstRecord += uint64(b.Accepted)
	v.Stream.Replay.Keep(0)
	return nil
}

func (l *Log) count(records attest.Records) {
	for i := range records.List {
		if records.List[i].Violation {
			l.Violations++
		} else if records.Facts[i].Content.DM {
			l.DMEvents++
		}
	}
}

// Stream returns the log's stream, or nil if it has no record.
func (l *Log) Stream() *attest.Stream { return l.evidence.visit.Stream }

// Matched returns the length of the prefix that replays to the quote or the expected values.
func (l *Log) Matched() uint64 { return l.evidence.matched }

// NonceChecked reports whether the key signed the quote over a nonce that was given.
func (l *Log) NonceChecked() bool {
	v := l.evidence.visit
	return v.Quote.Key != nil && len(v.Batch.Nonce) > 0
}

// End judges what waited for the end of the log, and returns all anomalies in the order of their records.
func (l *Log) End() []anomaly.Anomaly {
	s := l.Stream()
	if s != nil {
		l.evidence.conclude()
	}
	l.evidence.visit.Close(func(a attest.Appraiser) {
		if c, ok := a.(Concluder); ok {
			c.Conclude(l.evidence.visit)
		}
	})
	for i := range l.anomalies {
		if a := &l.anomalies[i]; a.Stream != 0 {
			a.Attested = a.Record <= s.Replay.AttestedTo(a.PCR)
		}
	}
	slices.SortStableFunc(l.anomalies, func(a, b anomaly.Anomaly) int { return cmp.Compare(a.Record, b.Record) })
	return l.anomalies
}

// Findings returns what holds at the end of the log. It follows End.
func (l *Log) Findings() []finding.Finding {
	findings := l.host.Findings.Unresolved()
	for i := range findings {
		findings[i].Opened = time.Time{}
	}
	return findings
}

// PCRs returns the whole log's replay in hex, by bank and register.
func (l *Log) PCRs() map[string]map[uint32]string {
	banks, s := map[string]map[uint32]string{}, l.Stream()
	for _, bank := range pcr.Hashes {
		if s != nil && s.Replay.Banks().Has(bank) {
			values := map[uint32]string{}
			for _, register := range s.Replay.Registers() {
				values[register.Index] = hex.EncodeToString(s.Replay.Value(bank, register.Index))
			}
			banks[pcr.Name(bank)] = values
		}
	}
	return banks
}

// A collector is an output that keeps only anomalies.
type collector []anomaly.Anomaly

func (*collector) Measurement(*attest.Measurement) {}
func (*collector) Watermark(*attest.Watermark)     {}
func (*collector) Resend(_, _ string)              {}

func (c *collector) Anomaly(a *anomaly.Anomaly) {
	a.Time = time.Time{}
	*c = append(*c, *a)
}
