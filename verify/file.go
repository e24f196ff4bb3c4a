package verify

import (
	"cmp"
	"crypto"
	"encoding/hex"
	"errors"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// FileConfig says how to judge one log.
type FileConfig struct {
	Config
	// Host is the id that the policy's host selectors see.
	Host string
	Key  *Key
	// Without a quote, Evidence.PCRValues are the expected values, which can match but attest nothing.
	Evidence
	// Learn prepares the Report for LearnPolicy, and applies only the built-in rules.
	Learn bool
}

// Report is the verdict on one log.
type Report struct {
	Records    uint64 `json:"records"`
	DMEvents   uint64 `json:"dm_events"`
	Violations uint64 `json:"violations"`
	// AttestedRecords counts the records that a quote by the host's key covers.
	AttestedRecords uint64 `json:"attested_records"`
	// MatchedRecords is the length of the prefix that replays to the quote or the expected
	// values, whoever made them.
	MatchedRecords uint64 `json:"matched_records"`
	// PCRs holds the whole log's replay in hex, by bank and register.
	PCRs      map[string]map[uint32]string `json:"pcrs"`
	Devices   []Device                     `json:"devices"`
	Anomalies []Anomaly                    `json:"anomalies"`

	learner *policy.Learner
}

// File verifies one log of any length, given in parts, in bounded memory.
type File struct {
	engine *Engine
	report Report
	batch  [1]Batch
	// evidence is the job that holds the quote, which any part may reach.
	evidence job
	// claimedBanks are those of the quote and the values.
	claimedBanks Banks
	// awaiting: the quote has yet to match. lastTry is how it last failed to.
	awaiting bool
	lastTry  pcr.Match
	// expected holds the banks of the values that have yet to match.
	expected Banks
	// registers is how many the log had named at the end of the last part.
	registers int
	// quoted are the devices as of the quote, and quotedChange the last record that had changed one.
	quoted       []Device
	quotedChange uint64
	done         bool
}

// NewFile returns a File that has read nothing.
func NewFile(config FileConfig) *File {
	config.AttestWithin, config.SilentAfter, config.Measurements = 0, 0, false
	f := &File{engine: NewEngine(config.Config)}
	f.engine.file, f.engine.devices.Limits = f, fileLimits
	f.report.Anomalies = []Anomaly{}
	if config.Learn {
		f.report.learner = policy.NewLearner()
		f.engine.rules = f.report.learner.Policy()
	}

	host := NewHost(config.Host)
	f.evidence.visit = f.engine.visit(host, "", 1, (*fileObserver)(f))
	f.evidence.batch = &Batch{Host: host, Key: config.Key, Evidence: config.Evidence}
	f.evidence.checkSignature()
	for _, value := range config.PCRValues {
		if slices.Contains(pcr.Hashes[:], value.Bank) {
			f.expected = f.expected.With(value.Bank)
		}
	}
	if f.awaiting = config.Quote != nil && f.evidence.quoteErr == nil; f.awaiting {
		f.claimedBanks = f.evidence.quote.Banks()
		f.expected &^= f.claimedBanks
	}
	f.claimedBanks |= f.expected
	f.batch[0] = Batch{Host: host, FirstRecord: 1, Banks: f.claimedBanks.With(crypto.SHA1).With(crypto.SHA256)}
	return f
}

// Add reads the next whole records. After an error the File is as it was.
func (f *File) Add(records []byte) error {
	if f.done {
		return errors.New("the report has been made")
	}
	b := &f.batch[0]
	b.Records = records
	if len(records) == 0 {
		return nil
	}
	f.engine.Round(f.batch[:], (*fileObserver)(f))
	if b.Err != nil || b.Accepted == 0 {
		return b.Err
	}
	b.FirstRecord += uint64(b.Accepted)
	f.evidence.stream.replay.Keep(0)
	return nil
}

// matchEvidence runs before a part's events are applied. It returns the record at which the
// quote has now matched, or zero.
func (f *File) matchEvidence(s *stream) uint64 {
	j := &f.evidence
	j.stream, j.rulesAt = s, 0
	f.reopen()
	f.matchExpected()
	if f.awaiting {
		f.matchQuote()
	}
	return j.rulesAt
}

// reopen compares the evidence anew when the log names a PCR for which a given value has stood in.
func (f *File) reopen() {
	j := &f.evidence
	registers := j.stream.replay.Registers()
	for _, value := range j.batch.PCRValues {
		isNew := slices.ContainsFunc(registers[f.registers:], func(r pcr.Register) bool { return r.Index == value.Index })
		switch {
		case !isNew || isZero(value.Value) || pcr.Slot(value.Bank) < 0:
		case j.batch.Quote == nil:
			f.expected = f.expected.With(value.Bank)
		case f.lastTry.Found && f.lastTry.Zeroed&(1<<value.Index) == 0 && j.quote.Selects(value.Index, Banks(0).With(value.Bank)):
			f.awaiting = true
		}
	}
	f.registers = len(registers)
}

func (f *File) matchQuote() {
	j := &f.evidence
	if f.lastTry = j.match(); !f.lastTry.Found {
		return
	}
	f.awaiting, f.report.MatchedRecords = false, f.lastTry.Records
	if j.key == nil {
		f.engine.matcher.Settle(&j.stream.replay, f.lastTry)
	} else if j.admitsQuote() {
		j.attest(f.lastTry)
	}
}

// matchExpected compares each bank's values on their own. Beside a quote they only settle how
// the banks that it leaves out were extended.
func (f *File) matchExpected() {
	e, j := f.engine, &f.evidence
	for _, bank := range pcr.Hashes {
		if !f.expected.Has(bank) {
			continue
		}
		claim := f.expectation(bank)
		match := e.matcher.Match(&j.stream.replay, &claim, j.stream.attestable(), &e.hasher)
		if !match.Found {
			continue
		}
		e.matcher.Settle(&j.stream.replay, match)
		f.expected &^= Banks(0).With(bank)
		if j.batch.Quote == nil {
			f.report.MatchedRecords = max(f.report.MatchedRecords, match.Records)
			if match.Padded != 0 {
				j.reportPadded(match.Padded)
			}
		}
	}
}

// expectation is the claim that the given values make about the registers that the log names.
func (f *File) expectation(bank crypto.Hash) pcr.Claim {
	values, selection := f.evidence.batch.PCRValues, pcr.Selection{Bank: bank}
	for _, register := range f.evidence.stream.replay.Registers() {
		if values.Find(bank, register.Index) != nil {
			selection.PCRs |= 1 << register.Index
		}
	}
	return pcr.Claim{Selections: []pcr.Selection{selection}, Values: values}
}

// Report ends the log and returns the verdict.
func (f *File) Report() *Report {
	r, j := &f.report, &f.evidence
	if f.done {
		return r
	}
	f.done = true
	r.PCRs, r.Devices = map[string]map[uint32]string{}, []Device{}
	s := j.stream
	if s == nil {
		return r
	}
	f.judgeEvidence()
	f.judgeDevices()

	r.Records, r.AttestedRecords, r.Devices = s.next-1, s.replay.Attested(), s.devices(&f.engine.devices, false)
	for _, bank := range pcr.Hashes {
		if s.replay.Banks().Has(bank) {
			values := map[uint32]string{}
			for _, register := range s.replay.Registers() {
				values[register.Index] = hex.EncodeToString(s.replay.Value(bank, register.Index))
			}
			r.PCRs[pcr.Name(bank)] = values
		}
	}
	for i := range r.Anomalies {
		if a := &r.Anomalies[i]; a.Stream != 0 {
			a.Attested = a.Record <= s.replay.AttestedTo(a.PCR)
		}
	}
	slices.SortStableFunc(r.Anomalies, func(a, b Anomaly) int { return cmp.Compare(a.Record, b.Record) })
	return r
}

// judgeDevices applies the whole-host rules. Records after the quote can add findings, but
// neither hide one nor take back what the quote proves.
func (f *File) judgeDevices() {
	j := &f.evidence
	if f.quoted == nil || f.quotedChange == j.stream.lastChange {
		j.judgeDevices(j.batch.Quote != nil)
		return
	}
	j.judgeViews(f.quoted, f.quotedChange, true)
	j.stream.rulesDue = true
	j.judgeDevices(false)
}

// judgeEvidence says why the quote or the expected values never matched.
func (f *File) judgeEvidence() {
	j := &f.evidence
	switch {
	case j.batch.Quote == nil:
		f.judgeExpected()
	case j.key == nil:
		j.judgeQuote()
		if f.awaiting && j.quote.Selects(pcr.IMA, j.quote.Banks()) {
			j.settleQuote(f.lastTry)
		}
	case f.awaiting && j.admitsQuote():
		j.settleQuote(f.lastTry)
	}
	if j.stream.excerpt = j.stream.excerpt && f.report.MatchedRecords == 0; j.stream.excerpt {
		j.raiseOnce(finding{
			kind: logGap, severity: Warning, record: 1,
			message: "The log does not start at boot (record 1 is not boot_aggregate), so its PCR values are not the TPM's and earlier devices are unknown. Use the whole log.",
		})
	}
}

func (f *File) judgeExpected() {
	j := &f.evidence
	compared := f.report.MatchedRecords > 0
	for _, bank := range pcr.Hashes {
		// Zeros stand for a bank that is inactive, or that a kernel with no TPM never extended.
		value := j.batch.PCRValues.Find(bank, pcr.IMA)
		unused := value != nil && isZero(value) && (compared || j.stream.noTPM)
		if f.expected.Has(bank) && f.expectation(bank).Selections[0].PCRs != 0 && !unused {
			f.report.MatchedRecords = 0
			j.reportMismatch("the expected " + pcr.Name(bank) + " values")
			return
		}
	}
	if f.claimedBanks != 0 && !compared && !j.stream.noTPM {
		j.cannotAttest("The expected values include no PCR that the log names, so nothing was compared. Give the value of PCR 10.")
	}
}

// fileObserver keeps the Observer methods out of File's own.
type fileObserver File

func (f *fileObserver) Event(*Event)             { f.report.DMEvents++ }
func (f *fileObserver) Measurement(*Measurement) {}
func (f *fileObserver) Device(*DeviceState)      {}
func (f *fileObserver) Watermark(*Watermark)     {}
func (f *fileObserver) Resend(_, _ string)       {}

func (f *fileObserver) Anomaly(a *Anomaly) {
	a.Time = millis(0).time()
	f.report.Anomalies = append(f.report.Anomalies, *a)
}
