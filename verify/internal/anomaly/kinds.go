package anomaly

// A Kind is a type of anomaly. Checkpoints store these numbers, so new ones go last.
type Kind uint8

// The kinds. There may be 64.
const (
	TemplateDigestMismatch Kind = iota
	EventDigestMismatch
	TemplateRelabelled
	PCRMismatch
	QuoteInvalid
	TPMClockRegressed
	LogGap
	MalformedBatch
	Violation
	KeyUnknown
	NoTPM
	WeakBank
	BootAggregateMismatch
	QuoteStale
	Unattested
	HostSilent
	TableIncomplete
	DMMalformed
	DMPayloadMissing
	UnknownTable
	StateInconsistent
	HistoryEvicted
	WeakCipher
	VerityCorrupt
	VerityNotEnforcing
	ProtectionRemoved
	Degraded
	RuleViolated
	RequiredDeviceMissing
	LiveMismatch
	FileNotAllowed
	FileDenied
	FileUnchecked
	RetiredHostReporting
	FirmwareLogMismatch
	FirmwareLogMissing
	BootRuleViolated
	RootHashMismatch
	DMNotMeasured
	EnrolmentRefused
	kindCount
)

// Kinds is the number of kinds.
const Kinds = int(kindCount)

// The classes of the kinds.
const (
	ClassTamper   = "tamper"
	ClassCoverage = "coverage"
	ClassState    = "state"
	ClassPolicy   = "policy"
)

// kinds gives each kind's usual severity. Those of policy kinds come from the policy.
var kinds = [kindCount]struct {
	name, class string
	severity    Severity
}{
	TemplateDigestMismatch: {"template_digest_mismatch", ClassTamper, Critical},
	EventDigestMismatch:    {"event_digest_mismatch", ClassTamper, Critical},
	TemplateRelabelled:     {"template_relabelled", ClassTamper, Critical},
	PCRMismatch:            {"pcr_mismatch", ClassTamper, Critical},
	QuoteInvalid:           {"quote_invalid", ClassTamper, Critical},
	TPMClockRegressed:      {"tpm_clock_regressed", ClassTamper, Critical},
	EnrolmentRefused:       {"enrolment_refused", ClassTamper, Critical},
	LogGap:                 {"log_gap", ClassCoverage, High},
	MalformedBatch:         {"malformed_batch", ClassCoverage, High},
	Violation:              {"violation", ClassCoverage, Warning},
	KeyUnknown:             {"key_unknown", ClassCoverage, Warning},
	NoTPM:                  {"no_tpm", ClassCoverage, Warning},
	WeakBank:               {"weak_bank", ClassCoverage, Warning},
	BootAggregateMismatch:  {"boot_aggregate_mismatch", ClassCoverage, Warning},
	QuoteStale:             {"quote_stale", ClassCoverage, Warning},
	Unattested:             {"unattested", ClassCoverage, High},
	HostSilent:             {"host_silent", ClassCoverage, High},
	TableIncomplete:        {"table_incomplete", ClassCoverage, Warning},
	DMNotMeasured:          {"dm_not_measured", ClassCoverage, Warning},
	DMMalformed:            {"dm_malformed", ClassCoverage, Warning},
	DMPayloadMissing:       {"dm_payload_missing", ClassCoverage, Warning},
	UnknownTable:           {"unknown_table", ClassState, Warning},
	StateInconsistent:      {"state_inconsistent", ClassState, Warning},
	HistoryEvicted:         {"history_evicted", ClassState, Info},
	WeakCipher:             {"weak_cipher", ClassPolicy, High},
	VerityCorrupt:          {"verity_corrupt", ClassPolicy, High},
	VerityNotEnforcing:     {"verity_not_enforcing", ClassPolicy, High},
	ProtectionRemoved:      {"protection_removed", ClassPolicy, High},
	Degraded:               {"degraded", ClassPolicy, Warning},
	RuleViolated:           {"rule_violated", ClassPolicy, High},
	RequiredDeviceMissing:  {"required_device_missing", ClassPolicy, High},
	LiveMismatch:           {"live_mismatch", ClassState, High},
	FileNotAllowed:         {"file_not_allowed", ClassPolicy, High},
	FileDenied:             {"file_denied", ClassPolicy, Critical},
	FileUnchecked:          {"file_unchecked", ClassCoverage, Warning},
	RetiredHostReporting:   {"retired_host_reporting", ClassCoverage, Warning},
	FirmwareLogMismatch:    {"firmware_log_mismatch", ClassTamper, Critical},
	FirmwareLogMissing:     {"firmware_log_missing", ClassCoverage, High},
	BootRuleViolated:       {"boot_rule_violated", ClassPolicy, High},
	RootHashMismatch:       {"root_hash_mismatch", ClassPolicy, Critical},
}

// KindNamed returns the kind that has that name.
func KindNamed(name string) (Kind, bool) {
	for k := range kindCount {
		if kinds[k].name == name {
			return k, true
		}
	}
	return 0, false
}

// String returns the kind's name.
func (k Kind) String() string { return kinds[k].name }

// Class returns the kind's class.
func (k Kind) Class() string { return kinds[k].class }

// Severity returns the kind's usual severity.
func (k Kind) Severity() Severity { return kinds[k].severity }

// KindSet holds the kinds already raised, for causes that last.
type KindSet uint64

// First adds a kind, and reports whether it was new.
func (s *KindSet) First(k Kind) bool {
	had := s.Has(k)
	*s |= 1 << k
	return !had
}

// Has reports whether the kind is in the set.
func (s *KindSet) Has(k Kind) bool { return *s&(1<<k) != 0 }

// Forget takes kinds out of the set.
func (s *KindSet) Forget(ks ...Kind) {
	for _, k := range ks {
		*s &^= 1 << k
	}
}
