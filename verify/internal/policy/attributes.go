package policy

import (
	"maps"
	"regexp"
	"slices"
	"strings"
)

// valueKind says how a policy's value is read and compared.
type valueKind uint8

const (
	textValue valueKind = iota
	numberValue
	flagValue
	digestValue
	typeValue
)

// targetAttributes lists what kernels measure for each target type, by kind. * is a leg's index.
var targetAttributes = map[string][digestValue + 1]string{
	"linear": {textValue: "device_name", numberValue: "start"},
	"crypt": {
		textValue:   "cipher_string cipher_auth",
		numberValue: "key_size key_parts key_extra_size key_mac_size integrity_tag_size sector_size",
		flagValue:   "allow_discards same_cpu_crypt high_priority submit_from_crypt_cpus no_read_workqueue no_write_workqueue iv_large_sectors",
	},
	"verity": {
		textValue:   "hash_failed data_device_name hash_device_name verity_algorithm root_hash_sig_key_desc verity_mode verity_error_mode",
		numberValue: "verity_version",
		flagValue:   "ignore_zero_blocks check_at_most_once",
		digestValue: "root_digest salt",
	},
	"integrity": {
		textValue:   "dev_name mode meta_device",
		numberValue: "start tag_size block_size journal_sectors interleave_sectors buffer_sectors",
		flagValue:   "recalculate allow_discards allow_discards_keyed fix_padding fix_hmac legacy_recalculate",
	},
	"cache": {
		textValue: "metadata_mode cache_metadata_device cache_device cache_origin_device",
		flagValue: "writethrough writeback passthrough metadata2 no_discard_passdown",
	},
	"snapshot":       snapshotAttributes,
	"snapshot-merge": snapshotAttributes,
	"mirror": {
		textValue:   "mirror_device_* mirror_device_*_status log_type_status",
		numberValue: "nr_mirrors",
		flagValue:   "handle_errors keep_log",
	},
	"striped": {textValue: "stripe_*_device_name stripe_*_status", numberValue: "stripes chunk_size stripe_*_physical_start"},
	"raid":    {textValue: "raid_type raid_state raid_device_*_status journal_dev_mode", numberValue: "raid_disks"},
	"multipath": {
		textValue:   "pg_state_* path_selector_name_* path_name_*_* is_active_*_* path_selector_status_*_*",
		numberValue: "nr_priority_groups nr_pgpaths_* fail_count_*_*",
	},
}

var snapshotAttributes = [digestValue + 1]string{
	textValue: "snap_origin_name snap_cow_name",
	flagValue: "snap_valid snap_merge_failed snapshot_overflowed",
}

// knownValues lists the attributes whose values are words that a policy could misspell. Under not,
// a misspelt one would let everything through.
var knownValues = map[string][]string{
	"hash_failed":       {"V", "C"},
	"verity_mode":       {ignoreCorruption, "restart_on_corruption", "panic_on_corruption"},
	"verity_error_mode": {"restart_on_error", "panic_on_error"},
}

// namelessTypes log no name, so no rule can ask for one of them.
var namelessTypes = strings.Fields("thin thin-pool zero error delay flakey writecache snapshot-origin era switch unstriped log-writes")

type attribute struct {
	field field
	kind  valueKind
	// types are the targets that have it; nil means all.
	types []string
}

var knownTypes = slices.Sorted(maps.Keys(targetAttributes))

var knownAttributes = func() map[string]attribute {
	all := map[string]attribute{
		"type": {field: fieldType, kind: typeValue}, "target_name": {field: fieldType, kind: typeValue},
		"version": {field: fieldVersion}, "target_version": {field: fieldVersion},
		"index": {field: fieldIndex, kind: numberValue}, "target_index": {field: fieldIndex, kind: numberValue},
		"begin": {field: fieldBegin, kind: numberValue}, "target_begin": {field: fieldBegin, kind: numberValue},
		"len": {field: fieldLen, kind: numberValue}, "target_len": {field: fieldLen, kind: numberValue},
	}
	for _, target := range knownTypes {
		for kind, keys := range targetAttributes[target] {
			for key := range strings.FieldsSeq(keys) {
				all[key] = attribute{fieldAttribute, valueKind(kind), append(all[key].types, target)}
			}
		}
	}
	return all
}()

var legIndex = regexp.MustCompile(`_[0-9]+`)

func lookUpAttribute(key string) (attribute, bool) {
	a, ok := knownAttributes[legIndex.ReplaceAllLiteralString(key, "_*")]
	return a, ok
}
