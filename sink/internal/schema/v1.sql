-- Version 1. A released version never changes: add a file for the next.
-- Every statement can be repeated, and run by two processors at once.
--
-- Hashes and digests are raw bytes. `stored` is the server's clock, which retention follows
-- because a producer chooses `time`. `lines` holds a table's targets: `shape` is the type, the
-- version and the attribute keys, `fields` the values, `beneath` the data devices. A NUL ends
-- each item. A watermark attests only the rows of its `branch` of a stream.

CREATE TABLE IF NOT EXISTS schema_versions {{onCluster}} (
    version UInt32,
    applied DateTime DEFAULT now()
) ENGINE = {{engine "ReplacingMergeTree"}} ORDER BY version COMMENT 'imaflow';

CREATE TABLE IF NOT EXISTS event_rows {{onCluster}} (
    host String CODEC(ZSTD),
    stream UInt64 CODEC(ZSTD),
    branch UInt64 CODEC(ZSTD),
    record UInt64 CODEC(Delta, ZSTD),
    pcr UInt32 CODEC(ZSTD),
    boot_id String CODEC(ZSTD),
    generation UInt32 CODEC(ZSTD),
    time DateTime64(3, 'UTC') CODEC(Delta, ZSTD),
    stored DateTime DEFAULT now() CODEC(Delta, ZSTD),
    event LowCardinality(String) CODEC(ZSTD),
    dm_version LowCardinality(String) CODEC(ZSTD),
    name String CODEC(ZSTD),
    uuid String CODEC(ZSTD),
    new_name String CODEC(ZSTD),
    new_uuid String CODEC(ZSTD),
    major UInt32 CODEC(ZSTD),
    minor UInt32 CODEC(ZSTD),
    minor_count UInt32 CODEC(ZSTD),
    num_targets UInt32 CODEC(ZSTD),
    hash String CODEC(ZSTD),
    inactive_hash String CODEC(ZSTD),
    payload String CODEC(ZSTD),
    sectors UInt64 CODEC(ZSTD),
    has_sectors Bool,
    remove_all Bool,
    no_data Bool,
    malformed Bool,
    digest_ok Bool,
    lines Array(Tuple(number UInt32, first UInt64, length UInt64, cut Bool, shape LowCardinality(String), fields String)) CODEC(ZSTD),
    INDEX by_time time TYPE minmax GRANULARITY 1
) ENGINE = {{engine "ReplacingMergeTree"}} PRIMARY KEY (host, stream, record) ORDER BY (host, stream, record, branch) COMMENT 'imaflow';

CREATE TABLE IF NOT EXISTS measurement_rows {{onCluster}} (
    host String CODEC(ZSTD),
    stream UInt64 CODEC(ZSTD),
    branch UInt64 CODEC(ZSTD),
    record UInt64 CODEC(Delta, ZSTD),
    pcr UInt32 CODEC(ZSTD),
    boot_id String CODEC(ZSTD),
    generation UInt32 CODEC(ZSTD),
    time DateTime64(3, 'UTC') CODEC(Delta, ZSTD),
    stored DateTime DEFAULT now() CODEC(Delta, ZSTD),
    template LowCardinality(String) CODEC(ZSTD),
    algorithm LowCardinality(String) CODEC(ZSTD),
    name String CODEC(ZSTD),
    sum String CODEC(ZSTD),
    buffer String CODEC(ZSTD),
    has_signature Bool,
    violation Bool,
    digest_ok Bool,
    INDEX by_digest lower(hex(sum)) TYPE bloom_filter(0.01) GRANULARITY 1
) ENGINE = {{engine "ReplacingMergeTree"}} PRIMARY KEY (host, stream, record) ORDER BY (host, stream, record, branch) COMMENT 'imaflow';

-- A device has a latest row, whose version is its record, and may have a saved row: its attested
-- state, whose version is the first unattested record to change it. Questions about the fleet read
-- all of this table, so what they need is quick to decompress and is copied out of `fields`.
CREATE TABLE IF NOT EXISTS device_rows {{onCluster}} (
    host String,
    stream UInt64,
    branch UInt64,
    id UInt64,
    saved Bool,
    version UInt64,
    record UInt64,
    pcr UInt32,
    boot_id String CODEC(ZSTD),
    generation UInt32 CODEC(ZSTD),
    time DateTime64(3, 'UTC') CODEC(Delta, ZSTD),
    stored DateTime DEFAULT now() CODEC(Delta, ZSTD),
    present Bool,
    certain Bool,
    merged Bool,
    complete Bool,
    name String,
    uuid String CODEC(ZSTD),
    major UInt32,
    minor UInt32,
    num_targets UInt32,
    hash String,
    inactive_hash String,
    candidate_hashes Array(String),
    lines Array(Tuple(number UInt32, first UInt64, length UInt64, cut Bool, shape LowCardinality(String), fields String,
        beneath String, kind String, digest String, cipher String, key_bytes String))
) ENGINE = {{engine "ReplacingMergeTree" "version"}} PRIMARY KEY (saved, host) ORDER BY (saved, host, stream, id) COMMENT 'imaflow';

CREATE TABLE IF NOT EXISTS watermark_rows {{onCluster}} (
    host String,
    stream UInt64,
    branch UInt64,
    pcr UInt32,
    record UInt64,
    stored DateTime DEFAULT now()
) ENGINE = {{engine "ReplacingMergeTree" "record"}} ORDER BY (host, branch, pcr) COMMENT 'imaflow';

-- A log that is sent again raises its anomalies again under the same ids, and each copy is kept.
CREATE TABLE IF NOT EXISTS anomaly_rows {{onCluster}} (
    host String CODEC(ZSTD),
    id String,
    boot_id String CODEC(ZSTD),
    stream UInt64,
    branch UInt64,
    record UInt64,
    pcr UInt32,
    time DateTime64(3, 'UTC'),
    stored DateTime DEFAULT now(),
    class LowCardinality(String),
    kind LowCardinality(String),
    severity LowCardinality(String),
    message String CODEC(ZSTD),
    device String CODEC(ZSTD),
    proven Bool,
    detail_keys Array(String) CODEC(ZSTD),
    detail_values Array(String) CODEC(ZSTD)
) ENGINE = {{engine "ReplacingMergeTree"}} ORDER BY (host, id, time, branch) COMMENT 'imaflow';

-- Small granules, because checkpoints are large and read a few hosts at a time.
CREATE TABLE IF NOT EXISTS host_rows {{onCluster}} (
    host String,
    version UInt64,
    boot_id String,
    generation UInt32,
    stream UInt64,
    records UInt64,
    attested_records UInt64,
    doubtful UInt64,
    pending_boot_id String,
    status LowCardinality(String),
    last_seen DateTime64(3, 'UTC'),
    quoted DateTime64(3, 'UTC'),
    fresh Bool,
    key_source LowCardinality(String),
    key_fingerprint String,
    kafka_partition Int32,
    kafka_offset Int64,
    deadline DateTime64(3, 'UTC'),
    checkpoint String
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY host SETTINGS index_granularity = 512 COMMENT 'imaflow';

-- Every processor offers a secret under one deduplication token, so the first stands.
CREATE TABLE IF NOT EXISTS beacon_secret {{onCluster}} (
    secret String
) ENGINE = {{engine "MergeTree"}} ORDER BY tuple() SETTINGS non_replicated_deduplication_window = 16 COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS hosts {{onCluster}} AS
SELECT host, boot_id, generation, status, records, attested_records, last_seen,
    if(toUnixTimestamp64Milli(quoted) = 0, NULL, quoted) AS last_quote,
    fresh, pending_boot_id, key_source, key_fingerprint, stream, kafka_partition, kafka_offset
FROM host_rows FINAL
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS dm_events {{onCluster}} AS
{{block "dm_events" .}}SELECT e.host AS host, boot_id, generation, e.record AS record, time, event, name, uuid, major, minor,
    {{template "hash" "if(empty(hash), inactive_hash, hash)"}} AS table_hash,
    if(event = 'dm_table_load', '', {{template "hash" "hash"}}) AS active_table_hash,
    {{template "hash" "inactive_hash"}} AS inactive_table_hash,
    if(has_sectors, sectors, NULL) AS capacity,
    new_name, new_uuid, num_targets,
    arrayMap(shape -> {{template "type" "shape"}}, lines.shape) AS target_names,
    minor_count, remove_all, no_data, dm_version, malformed, payload, digest_ok,
    toBool({{template "covered" "e.record"}}) AS attested,
    e.pcr AS pcr, e.stream AS stream
FROM event_rows AS e FINAL
{{template "watermark" "e"}}{{end}}
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS dm_targets {{onCluster}} AS
{{block "dm_targets" .}}SELECT t.host AS host, boot_id, generation, t.record AS record, time, event, name, uuid, major, minor,
    {{template "hash" "hash"}} AS table_hash,
    num_targets, target_index, target_begin, target_len,
    {{template "type" "shape"}} AS target_name,
    splitByChar('\0', CAST(shape AS String))[2] AS target_version,
    attrs['cipher_string'] AS cipher_string,
    toUInt32OrNull(attrs['key_size']) AS key_size,
    attrs['root_digest'] AS root_digest,
    {{template "typed"}},
    {{template "attrs"}} AS attrs,
    truncated, digest_ok,
    toBool({{template "covered" "t.record"}}) AS attested,
    t.pcr AS pcr, t.stream AS stream
FROM (
    SELECT host, stream, branch, record, pcr, boot_id, generation, time, event, name, uuid, major, minor, hash, num_targets,
        digest_ok, target_index, target_begin, target_len, truncated, shape, fields
    FROM event_rows FINAL
    ARRAY JOIN lines.number AS target_index, lines.first AS target_begin, lines.length AS target_len,
        lines.cut AS truncated, lines.shape AS shape, lines.fields AS fields
) AS t
{{template "watermark" "t"}}{{end}}
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS measurements {{onCluster}} AS
{{block "measurements" .}}SELECT m.host AS host, boot_id, generation, m.record AS record, time, name, algorithm, lower(hex(sum)) AS digest,
    template, buffer, has_signature, violation, digest_ok,
    toBool(NOT violation AND {{template "covered" "m.record"}}) AS attested,
    m.pcr AS pcr, m.stream AS stream
FROM measurement_rows AS m FINAL
{{template "watermark" "m"}}{{end}}
COMMENT 'imaflow';

-- Of an anomaly's copies the first attested one stands, or else the first.
CREATE VIEW IF NOT EXISTS anomalies {{onCluster}} AS
SELECT host, {{template "first" "boot_id"}}, {{template "first" "time"}}, id,
    {{template "first" "class"}}, {{template "first" "kind"}}, {{template "first" "severity"}},
    {{template "first" "record"}}, {{template "first" "device"}}, {{template "first" "message"}},
    toBool(max(c.covered)) AS attested,
    mapFromArrays(argMin(c.detail_keys, c.rank), argMin(c.detail_values, c.rank)) AS details,
    toUInt32(1) AS version
FROM (
    SELECT a.host AS host, id, boot_id, time, class, kind, severity, a.record AS record, device, message, detail_keys, detail_values,
        proven OR (a.stream != 0 AND a.record != 0 AND {{template "covered" "a.record"}}) AS covered,
        toUnixTimestamp64Milli(time) + if(covered, 0, bitShiftLeft(toInt64(1), 62)) AS rank
    FROM anomaly_rows AS a
    {{template "watermark" "a"}}
) AS c
GROUP BY host, id
COMMENT 'imaflow';

-- While the record that displaced a saved row is unattested, the saved row stands in for the latest.
CREATE VIEW IF NOT EXISTS devices {{onCluster}} AS
{{block "devices" .}}SELECT {{template "device"}},
    toBool(d.saved OR d.record <= ifNull(w.attested_to, 0)) AS attested,
    toBool({{template "certain"}} AND NOT d.saved) AS certain,
    d.saved AS pending,
    {{template "table"}}
FROM device_rows AS d FINAL
{{template "current"}}
LEFT JOIN (SELECT host, stream, id, max(version) AS displaced_by FROM device_rows WHERE saved GROUP BY host, stream, id) AS s
    ON d.host = s.host AND d.stream = s.stream AND d.id = s.id{{end}}
WHERE NOT d.merged AND {{block "stands" .}}if(d.saved, d.version > ifNull(w.attested_to, 0), ifNull(s.displaced_by, 0) <= ifNull(w.attested_to, 0)){{end}}
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS devices_latest {{onCluster}} AS
{{block "devices_latest" .}}SELECT {{template "device"}},
    toBool(d.record <= ifNull(w.attested_to, 0)) AS attested,
    toBool({{template "certain"}}) AS certain,
    {{template "table"}}
FROM device_rows AS d FINAL
{{template "current"}}{{end}}
WHERE NOT d.saved AND NOT d.merged
COMMENT 'imaflow';

{{define "first"}}argMin(c.{{.}}, c.rank) AS {{.}}{{end}}

{{define "hash"}}if(empty({{.}}), '', concat('sha256:', lower(hex({{.}})))){{end}}

{{define "type"}}substringIndex(CAST({{.}} AS String), '\0', 1){{end}}

{{define "attrs"}}mapFromArrays(arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), arrayPopBack(splitByChar('\0', fields))){{end}}

{{define "allKeys"}}arrayFlatten(arrayMap(shape -> arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), lines.shape)){{end}}

{{define "covered"}}{{.}} <= ifNull(w.attested_to, 0){{end}}

-- A host's row is stored last, so its doubts say nothing of the records beyond it.
{{define "certain"}}d.certain AND d.record <= h.records AND NOT bitTest(h.doubtful, d.pcr % 64){{end}}

{{define "watermark" -}}
LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON {{.}}.host = w.host AND {{.}}.branch = w.branch AND {{.}}.pcr = w.pcr
{{- end}}

{{define "typed" -}}
    attrs['verity_algorithm'] AS verity_algorithm,
    attrs['verity_mode'] AS verity_mode,
    attrs['hash_failed'] AS hash_failed,
    attrs['raid_type'] AS raid_type,
    attrs['device_name'] AS device_name
{{- end}}

{{define "device" -}}
    d.host AS host, boot_id, generation, name, uuid, major, minor, present
{{- end}}

{{define "table" -}}
    h.status AS host_status, d.record AS record, time,
    {{template "hash" "hash"}} AS active_table_hash,
    {{template "hash" "inactive_hash"}} AS inactive_table_hash,
    arrayMap(candidate -> {{template "hash" "candidate"}}, candidate_hashes) AS candidates,
    complete, num_targets,
    lines.kind AS target_names,
    target_names[1] AS target_name,
    arrayFirst(item -> item != '', lines.cipher) AS cipher_string,
    toUInt32OrNull(arrayFirst(item -> item != '', lines.key_bytes)) AS key_size,
    arrayFirst(item -> item != '', lines.digest) AS root_digest,
    {{template "typed"}},
    mapFromArrays(
        arrayDistinct({{template "allKeys"}}),
        arrayFilter((item, seen) -> seen = 1, arrayPopBack(splitByChar('\0', arrayStringConcat(lines.fields))),
            arrayEnumerateUniq({{template "allKeys"}}))) AS attrs,
    CAST(arrayZip(lines.number, lines.first, lines.length, target_names,
        arrayMap(shape -> splitByChar('\0', CAST(shape AS String))[2], lines.shape),
        arrayMap((shape, fields) -> {{template "attrs"}}, lines.shape, lines.fields),
        target_data_devices, lines.cut)
        AS Array(Tuple(index UInt32, begin UInt64, len UInt64, type String, version String,
            attrs Map(String, String), data_devices Array(String), truncated Bool))) AS targets,
    arrayMap(list -> arrayPopBack(splitByChar('\0', list)), lines.beneath) AS target_data_devices,
    lines.cipher AS target_cipher_strings,
    arrayMap(item -> toUInt32OrNull(item), lines.key_bytes) AS target_key_sizes,
    lines.digest AS target_root_digests,
    lines.cut AS target_truncated,
    d.id AS id, d.pcr AS pcr, d.stream AS stream
{{- end}}

{{define "current" -}}
INNER JOIN (SELECT host, stream, status, records, doubtful FROM host_rows FINAL) AS h ON d.host = h.host AND d.stream = h.stream
{{template "watermark" "d"}}
{{- end}}
