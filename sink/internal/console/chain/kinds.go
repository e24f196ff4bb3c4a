package chain

import "strings"

// A Part is one of the chain's links.
type Part int

// The parts, each of which rests on the quote, and the quote on the key.
const (
	Key Part = iota
	Quote
	Boot
	Devices
	Files
	partCount
)

func (p Part) String() string {
	return [partCount]string{"Key", "Quote", "Boot", "Devices", "Files"}[p]
}

var kinds = map[string]struct {
	part  Part
	title string
}{
	"key_unknown":            {Key, "No key is enrolled"},
	"no_tpm":                 {Key, "IMA started without a TPM"},
	"enrolment_refused":      {Key, "A key was refused"},
	"retired_host_reporting": {Key, "A retired host is reporting"},

	"template_digest_mismatch": {Quote, "A record was edited"},
	"event_digest_mismatch":    {Quote, "A record's buffer was edited"},
	"template_relabelled":      {Quote, "A device event was disguised"},
	"pcr_mismatch":             {Quote, "The log does not match the TPM"},
	"quote_invalid":            {Quote, "A quote is not valid"},
	"tpm_clock_regressed":      {Quote, "An old quote was passed off as new"},
	"log_gap":                  {Quote, "Records are missing"},
	"malformed_batch":          {Quote, "A message cannot be read"},
	"weak_bank":                {Quote, "The quote rests on SHA-1"},
	"quote_stale":              {Quote, "The quote is not fresh"},
	"unattested":               {Quote, "No quote covers the log"},
	"host_silent":              {Quote, "The host is silent"},

	"boot_aggregate_mismatch": {Boot, "Boot PCRs changed after IMA started"},
	"firmware_log_mismatch":   {Boot, "The firmware log does not match the TPM"},
	"firmware_log_missing":    {Boot, "The firmware log is missing"},
	"boot_rule_violated":      {Boot, "The boot is not an allowed one"},

	"root_hash_mismatch":      {Devices, "A root digest differs from the command line's"},
	"dm_not_measured":         {Devices, "Devices are not measured"},
	"table_incomplete":        {Devices, "A table was not logged whole"},
	"dm_malformed":            {Devices, "A device event cannot be read"},
	"dm_payload_missing":      {Devices, "Device events are logged without content"},
	"unknown_table":           {Devices, "A table was never logged"},
	"state_inconsistent":      {Devices, "A device's history does not add up"},
	"history_evicted":         {Devices, "Device history was dropped"},
	"live_mismatch":           {Devices, "Live status differs from the log"},
	"weak_cipher":             {Devices, "A cipher is weak"},
	"verity_corrupt":          {Devices, "Verity found corruption"},
	"verity_not_enforcing":    {Devices, "Verity is not enforced"},
	"protection_removed":      {Devices, "A device lost its protection"},
	"degraded":                {Devices, "A device is degraded"},
	"rule_violated":           {Devices, "A device breaks a rule"},
	"required_device_missing": {Devices, "A required device is missing"},

	"violation":        {Files, "A file was measured while open for writing"},
	"file_not_allowed": {Files, "A file is not allowed"},
	"file_denied":      {Files, "A denied file was used"},
	"file_unchecked":   {Files, "A file could not be checked"},
}

// Title says in a few words what a kind of finding means.
func Title(kind string) string {
	if k, ok := kinds[kind]; ok {
		return k.title
	}
	return strings.ReplaceAll(kind, "_", " ")
}

// Heading is Title, made more exact by what the finding's rule wanted.
func Heading(kind, wanted string) string {
	if kind != "rule_violated" {
		return Title(kind)
	}
	switch attribute, _, _ := strings.Cut(wanted, " "); {
	case attribute == "root_digest":
		return "A root digest is not allowed"
	case attribute == "cipher_string", attribute == "key_size":
		return "A cipher is not allowed"
	case wanted == "all of its data on crypt":
		return "A device is not shown to be encrypted"
	default:
		return Title(kind)
	}
}

// partOf puts a kind from a newer processor on the quote, so that it casts doubt on all that follows.
func partOf(kind string) Part {
	if k, ok := kinds[kind]; ok {
		return k.part
	}
	return Quote
}
