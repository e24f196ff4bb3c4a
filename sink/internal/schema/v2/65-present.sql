-- device_rows holds every device of every boot. This table holds only a list of each host's present
-- devices, which replaces the list before it. A list's first place is always filled, if need be by
-- a device that is not present, and a longer list leaves rows of an older `edition` behind.
--
-- The host's row names the edition that it goes with, or 0 while no list can describe the host.

ALTER TABLE host_rows {{onCluster}} ADD COLUMN IF NOT EXISTS edition UInt32;

CREATE TABLE IF NOT EXISTS present_rows {{onCluster}} (
    host String,
    place UInt32,
    version UInt64,
    stream UInt64,
    edition UInt32,
    attested Bool,
    id UInt64,
    record UInt64,
    pcr UInt32,
    present Bool,
    certain Bool,
    complete Bool,
    name String,
    uuid String,
    major UInt32,
    minor UInt32,
    num_targets UInt32,
    hash String,
    inactive_hash String,
    candidate_hashes Array(String),
    lines Array(Tuple(number UInt32, first UInt64, length UInt64, cut Bool, shape LowCardinality(String), fields String,
        beneath String, kind String, digest String, cipher String, key_bytes String))
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY (host, place) COMMENT 'imaflow';

-- The rows of `devices` that are present. That view is read only for the hosts that have no list.
-- A stream is a hash, so with the edition it names a list.
CREATE VIEW IF NOT EXISTS present_devices {{onCluster}} AS
SELECT {{template "presentColumns"}}
FROM (
    SELECT {{template "device"}}, attested, toBool({{template "certain"}}) AS certain, false AS pending, 0 AS time,
        {{template "table"}}
    FROM present_rows AS d FINAL
    INNER JOIN (SELECT host, stream, edition, boot_id, generation, status, records, doubtful FROM host_rows FINAL) AS h
        ON d.host = h.host AND d.stream = h.stream AND d.edition = h.edition
    WHERE d.present
)
UNION ALL
SELECT {{template "presentColumns"}}
FROM ({{template "devicesByBranch"}})
WHERE present AND host IN (
    SELECT host FROM host_rows FINAL
    WHERE stream != 0 AND bitXor(stream, edition) NOT IN (SELECT bitXor(stream, edition) FROM present_rows FINAL PREWHERE place = 0)
)
COMMENT 'imaflow';

{{define "presentColumns" -}}
    host, boot_id, generation, name, uuid, major, minor, present, attested, certain, pending, host_status, record,
    active_table_hash, inactive_table_hash, candidates, complete, num_targets, target_names, target_name, cipher_string, key_size,
    root_digest, verity_algorithm, verity_mode, hash_failed, raid_type, device_name, attrs, targets, target_data_devices,
    target_cipher_strings, target_key_sizes, target_root_digests, target_truncated, id, pcr, stream
{{- end}}
