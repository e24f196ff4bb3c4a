package verify

// A kind is a type of anomaly. Checkpoints store these numbers, so new ones go last.
type kind uint8

const (
	templateDigestMismatch kind = iota
	eventDigestMismatch
	templateRelabelled
	pcrMismatch
	quoteInvalid
	tpmClockRegressed
	logGap
	malformedBatch
	violation
	keyUnknown
	noTPM
	weakBank
	bootAggregateMismatch
	quoteStale
	unattested
	hostSilent
	tableIncomplete
	dmMalformed
	dmPayloadMissing
	unknownTable
	stateInconsistent
	historyEvicted
	weakCipher
	verityCorrupt
	verityNotEnforcing
	protectionRemoved
	degraded
	ruleViolated
	requiredDeviceMissing
	kindCount
)

const (
	classTamper   = "tamper"
	classCoverage = "coverage"
	classState    = "state"
	classPolicy   = "policy"
)

// kinds gives each kind's usual severity. Those of policy kinds come from the policy.
var kinds = [kindCount]struct {
	name, class string
	severity    Severity
}{
	templateDigestMismatch: {"template_digest_mismatch", classTamper, Critical},
	eventDigestMismatch:    {"event_digest_mismatch", classTamper, Critical},
	templateRelabelled:     {"template_relabelled", classTamper, Critical},
	pcrMismatch:            {"pcr_mismatch", classTamper, Critical},
	quoteInvalid:           {"quote_invalid", classTamper, Critical},
	tpmClockRegressed:      {"tpm_clock_regressed", classTamper, Critical},
	logGap:                 {"log_gap", classCoverage, High},
	malformedBatch:         {"malformed_batch", classCoverage, High},
	violation:              {"violation", classCoverage, Warning},
	keyUnknown:             {"key_unknown", classCoverage, Warning},
	noTPM:                  {"no_tpm", classCoverage, Warning},
	weakBank:               {"weak_bank", classCoverage, Warning},
	bootAggregateMismatch:  {"boot_aggregate_mismatch", classCoverage, Warning},
	quoteStale:             {"quote_stale", classCoverage, Warning},
	unattested:             {"unattested", classCoverage, High},
	hostSilent:             {"host_silent", classCoverage, High},
	tableIncomplete:        {"table_incomplete", classCoverage, Warning},
	dmMalformed:            {"dm_malformed", classCoverage, Warning},
	dmPayloadMissing:       {"dm_payload_missing", classCoverage, Warning},
	unknownTable:           {"unknown_table", classState, Warning},
	stateInconsistent:      {"state_inconsistent", classState, Warning},
	historyEvicted:         {"history_evicted", classState, Info},
	weakCipher:             {"weak_cipher", classPolicy, High},
	verityCorrupt:          {"verity_corrupt", classPolicy, High},
	verityNotEnforcing:     {"verity_not_enforcing", classPolicy, High},
	protectionRemoved:      {"protection_removed", classPolicy, High},
	degraded:               {"degraded", classPolicy, Warning},
	ruleViolated:           {"rule_violated", classPolicy, High},
	requiredDeviceMissing:  {"required_device_missing", classPolicy, High},
}

func policyKind(name string) kind {
	for k := weakCipher; k < kindCount; k++ {
		if kinds[k].name == name {
			return k
		}
	}
	return ruleViolated
}

// kindSet holds the kinds already raised, for causes that last.
type kindSet uint64

// first adds a kind, and reports whether it was new.
func (s *kindSet) first(k kind) bool {
	had := s.has(k)
	*s |= 1 << k
	return !had
}

func (s *kindSet) has(k kind) bool { return *s&(1<<k) != 0 }

func (s *kindSet) forget(ks ...kind) {
	for _, k := range ks {
		*s &^= 1 << k
	}
}
