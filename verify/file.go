package verify

import (
	"cmp"
	"errors"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/bootrule"
	"github.com/imaflow/imaflow/verify/internal/policy"
	"github.com/imaflow/imaflow/verify/internal/wholelog"
)

// FileConfig says how to judge one log.
type FileConfig struct {
	Config
	// Host is the id that the policy's host selectors see.
	Host string
	// Labels are the host's labels, with their names in lower case.
	Labels map[string]string
	Key    *Key
	// Without a quote, Evidence.PCRValues are the expected values, which can match but attest nothing.
	Evidence
	// Live is a report of live status to compare with the log, or nil.
	Live *live.Report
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
	// NonceChecked is set if the key signed the quote over the nonce that was given.
	NonceChecked bool `json:"nonce_checked"`
	// PCRs holds the whole log's replay in hex, by bank and register.
	PCRs    map[string]map[uint32]string `json:"pcrs"`
	Devices []Device                     `json:"devices"`
	// Boot is nil without a firmware log.
	Boot *BootReport `json:"boot,omitempty"`
	// Files is nil unless a file rule selects the host.
	Files     *FileSummary `json:"files,omitempty"`
	Anomalies []Anomaly    `json:"anomalies"`
	// Findings are the causes among those that still count at the end of the log.
	Findings []Finding `json:"findings"`
	// Live is set if a report of live status was given. Nothing in it is attested.
	Live []LiveDevice `json:"live,omitzero"`

	learner    *policy.Learner
	bootSample *bootrule.Sample
}

// File verifies one log of any length, given in parts, in bounded memory.
type File struct {
	log        *wholelog.Log
	appraisers fileAppraisers
	report     Report
	done       bool
}

// NewFile returns a File that has read nothing.
func NewFile(config FileConfig) *File {
	f, rules := new(File), cmp.Or(config.Policy, builtInPolicy)
	if config.Learn {
		f.report.learner = policy.NewLearner()
		rules = &Policy{rules: f.report.learner.Policy()}
	}
	f.appraisers = newFileAppraisers(&config, rules)
	var given attest.Batch
	config.Evidence.forCore(config.Key, &given)
	host := attest.NewHost(config.Host)
	host.Labels = config.Labels
	f.log = wholelog.New(host, given, config.Config.forCore(), f.appraisers.all()...)
	return f
}

// Add reads the next whole records. After an error the File is as it was.
func (f *File) Add(records []byte) error {
	if f.done {
		return errors.New("the report has been made")
	}
	return f.log.Add(records)
}

// Report ends the log and returns the verdict.
func (f *File) Report() *Report {
	r := &f.report
	if f.done {
		return r
	}
	f.done = true
	r.Anomalies, r.Findings = convertAll(f.log.End(), anomalyOf), convertAll(f.log.Findings(), findingOf)
	r.DMEvents, r.Violations, r.MatchedRecords, r.PCRs = f.log.DMEvents, f.log.Violations, f.log.Matched(), f.log.PCRs()
	r.NonceChecked = f.log.NonceChecked()
	s := f.log.Stream()
	if s != nil {
		r.Records, r.AttestedRecords = s.Len(), s.Replay.Attested()
	}
	f.appraisers.report(s, r)
	return r
}
