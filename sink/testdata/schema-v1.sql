-- A database as schema version 1 left it, holding the capture template-ngv2-6.12.
-- Every later release must open it. Never edit this file.
CREATE TABLE IF NOT EXISTS schema_versions  (
    version UInt32,
    applied DateTime DEFAULT now()
) ENGINE = ReplacingMergeTree() ORDER BY version COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS event_rows  (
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
) ENGINE = ReplacingMergeTree() PRIMARY KEY (host, stream, record) ORDER BY (host, stream, record, branch) COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS measurement_rows  (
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
) ENGINE = ReplacingMergeTree() PRIMARY KEY (host, stream, record) ORDER BY (host, stream, record, branch) COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS device_rows  (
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
) ENGINE = ReplacingMergeTree(version) PRIMARY KEY (saved, host) ORDER BY (saved, host, stream, id) COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS watermark_rows  (
    host String,
    stream UInt64,
    branch UInt64,
    pcr UInt32,
    record UInt64,
    stored DateTime DEFAULT now()
) ENGINE = ReplacingMergeTree(record) ORDER BY (host, branch, pcr) COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS anomaly_rows  (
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
) ENGINE = ReplacingMergeTree() ORDER BY (host, id, time, branch) COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS host_rows  (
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
) ENGINE = ReplacingMergeTree(version) ORDER BY host SETTINGS index_granularity = 512 COMMENT 'imaflow';
CREATE TABLE IF NOT EXISTS beacon_secret  (
    secret String
) ENGINE = MergeTree() ORDER BY tuple() SETTINGS non_replicated_deduplication_window = 16 COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS hosts  AS
SELECT host, boot_id, generation, status, records, attested_records, last_seen,
    if(toUnixTimestamp64Milli(quoted) = 0, NULL, quoted) AS last_quote,
    fresh, pending_boot_id, key_source, key_fingerprint, stream, kafka_partition, kafka_offset
FROM host_rows FINAL
COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS dm_events  AS
SELECT e.host AS host, boot_id, generation, e.record AS record, time, event, name, uuid, major, minor,
    if(empty(if(empty(hash), inactive_hash, hash)), '', concat('sha256:', lower(hex(if(empty(hash), inactive_hash, hash))))) AS table_hash,
    if(event = 'dm_table_load', '', if(empty(hash), '', concat('sha256:', lower(hex(hash))))) AS active_table_hash,
    if(empty(inactive_hash), '', concat('sha256:', lower(hex(inactive_hash)))) AS inactive_table_hash,
    if(has_sectors, sectors, NULL) AS capacity,
    new_name, new_uuid, num_targets,
    arrayMap(shape -> substringIndex(CAST(shape AS String), '\0', 1), lines.shape) AS target_names,
    minor_count, remove_all, no_data, dm_version, malformed, payload, digest_ok,
    toBool(e.record <= ifNull(w.attested_to, 0)) AS attested,
    e.pcr AS pcr, e.stream AS stream
FROM event_rows AS e FINAL
LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON e.host = w.host AND e.branch = w.branch AND e.pcr = w.pcr
COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS dm_targets  AS
SELECT t.host AS host, boot_id, generation, t.record AS record, time, event, name, uuid, major, minor,
    if(empty(hash), '', concat('sha256:', lower(hex(hash)))) AS table_hash,
    num_targets, target_index, target_begin, target_len,
    substringIndex(CAST(shape AS String), '\0', 1) AS target_name,
    splitByChar('\0', CAST(shape AS String))[2] AS target_version,
    attrs['cipher_string'] AS cipher_string,
    toUInt32OrNull(attrs['key_size']) AS key_size,
    attrs['root_digest'] AS root_digest,
    attrs['verity_algorithm'] AS verity_algorithm,
    attrs['verity_mode'] AS verity_mode,
    attrs['hash_failed'] AS hash_failed,
    attrs['raid_type'] AS raid_type,
    attrs['device_name'] AS device_name,
    mapFromArrays(arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), arrayPopBack(splitByChar('\0', fields))) AS attrs,
    truncated, digest_ok,
    toBool(t.record <= ifNull(w.attested_to, 0)) AS attested,
    t.pcr AS pcr, t.stream AS stream
FROM (
    SELECT host, stream, branch, record, pcr, boot_id, generation, time, event, name, uuid, major, minor, hash, num_targets,
        digest_ok, target_index, target_begin, target_len, truncated, shape, fields
    FROM event_rows FINAL
    ARRAY JOIN lines.number AS target_index, lines.first AS target_begin, lines.length AS target_len,
        lines.cut AS truncated, lines.shape AS shape, lines.fields AS fields
) AS t
LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON t.host = w.host AND t.branch = w.branch AND t.pcr = w.pcr
COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS measurements  AS
SELECT m.host AS host, boot_id, generation, m.record AS record, time, name, algorithm, lower(hex(sum)) AS digest,
    template, buffer, has_signature, violation, digest_ok,
    toBool(NOT violation AND m.record <= ifNull(w.attested_to, 0)) AS attested,
    m.pcr AS pcr, m.stream AS stream
FROM measurement_rows AS m FINAL
LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON m.host = w.host AND m.branch = w.branch AND m.pcr = w.pcr
COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS anomalies  AS
SELECT host, argMin(c.boot_id, c.rank) AS boot_id, argMin(c.time, c.rank) AS time, id,
    argMin(c.class, c.rank) AS class, argMin(c.kind, c.rank) AS kind, argMin(c.severity, c.rank) AS severity,
    argMin(c.record, c.rank) AS record, argMin(c.device, c.rank) AS device, argMin(c.message, c.rank) AS message,
    toBool(max(c.covered)) AS attested,
    mapFromArrays(argMin(c.detail_keys, c.rank), argMin(c.detail_values, c.rank)) AS details,
    toUInt32(1) AS version
FROM (
    SELECT a.host AS host, id, boot_id, time, class, kind, severity, a.record AS record, device, message, detail_keys, detail_values,
        proven OR (a.stream != 0 AND a.record != 0 AND a.record <= ifNull(w.attested_to, 0)) AS covered,
        toUnixTimestamp64Milli(time) + if(covered, 0, bitShiftLeft(toInt64(1), 62)) AS rank
    FROM anomaly_rows AS a
    LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON a.host = w.host AND a.branch = w.branch AND a.pcr = w.pcr
) AS c
GROUP BY host, id
COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS devices  AS
SELECT d.host AS host, boot_id, generation, name, uuid, major, minor, present,
    toBool(d.saved OR d.record <= ifNull(w.attested_to, 0)) AS attested,
    toBool(d.certain AND d.record <= h.records AND NOT bitTest(h.doubtful, d.pcr % 64) AND NOT d.saved) AS certain,
    d.saved AS pending,
    h.status AS host_status, d.record AS record, time,
    if(empty(hash), '', concat('sha256:', lower(hex(hash)))) AS active_table_hash,
    if(empty(inactive_hash), '', concat('sha256:', lower(hex(inactive_hash)))) AS inactive_table_hash,
    arrayMap(candidate -> if(empty(candidate), '', concat('sha256:', lower(hex(candidate)))), candidate_hashes) AS candidates,
    complete, num_targets,
    lines.kind AS target_names,
    target_names[1] AS target_name,
    arrayFirst(item -> item != '', lines.cipher) AS cipher_string,
    toUInt32OrNull(arrayFirst(item -> item != '', lines.key_bytes)) AS key_size,
    arrayFirst(item -> item != '', lines.digest) AS root_digest,
    attrs['verity_algorithm'] AS verity_algorithm,
    attrs['verity_mode'] AS verity_mode,
    attrs['hash_failed'] AS hash_failed,
    attrs['raid_type'] AS raid_type,
    attrs['device_name'] AS device_name,
    mapFromArrays(
        arrayDistinct(arrayFlatten(arrayMap(shape -> arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), lines.shape))),
        arrayFilter((item, seen) -> seen = 1, arrayPopBack(splitByChar('\0', arrayStringConcat(lines.fields))),
            arrayEnumerateUniq(arrayFlatten(arrayMap(shape -> arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), lines.shape))))) AS attrs,
    CAST(arrayZip(lines.number, lines.first, lines.length, target_names,
        arrayMap(shape -> splitByChar('\0', CAST(shape AS String))[2], lines.shape),
        arrayMap((shape, fields) -> mapFromArrays(arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), arrayPopBack(splitByChar('\0', fields))), lines.shape, lines.fields),
        target_data_devices, lines.cut)
        AS Array(Tuple(index UInt32, begin UInt64, len UInt64, type String, version String,
            attrs Map(String, String), data_devices Array(String), truncated Bool))) AS targets,
    arrayMap(list -> arrayPopBack(splitByChar('\0', list)), lines.beneath) AS target_data_devices,
    lines.cipher AS target_cipher_strings,
    arrayMap(item -> toUInt32OrNull(item), lines.key_bytes) AS target_key_sizes,
    lines.digest AS target_root_digests,
    lines.cut AS target_truncated,
    d.id AS id, d.pcr AS pcr, d.stream AS stream
FROM device_rows AS d FINAL
INNER JOIN (SELECT host, stream, status, records, doubtful FROM host_rows FINAL) AS h ON d.host = h.host AND d.stream = h.stream
LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON d.host = w.host AND d.branch = w.branch AND d.pcr = w.pcr
LEFT JOIN (SELECT host, stream, id, max(version) AS displaced_by FROM device_rows WHERE saved GROUP BY host, stream, id) AS s
    ON d.host = s.host AND d.stream = s.stream AND d.id = s.id
WHERE NOT d.merged AND if(d.saved, d.version > ifNull(w.attested_to, 0), ifNull(s.displaced_by, 0) <= ifNull(w.attested_to, 0))
COMMENT 'imaflow';
CREATE VIEW IF NOT EXISTS devices_latest  AS
SELECT d.host AS host, boot_id, generation, name, uuid, major, minor, present,
    toBool(d.record <= ifNull(w.attested_to, 0)) AS attested,
    toBool(d.certain AND d.record <= h.records AND NOT bitTest(h.doubtful, d.pcr % 64)) AS certain,
    h.status AS host_status, d.record AS record, time,
    if(empty(hash), '', concat('sha256:', lower(hex(hash)))) AS active_table_hash,
    if(empty(inactive_hash), '', concat('sha256:', lower(hex(inactive_hash)))) AS inactive_table_hash,
    arrayMap(candidate -> if(empty(candidate), '', concat('sha256:', lower(hex(candidate)))), candidate_hashes) AS candidates,
    complete, num_targets,
    lines.kind AS target_names,
    target_names[1] AS target_name,
    arrayFirst(item -> item != '', lines.cipher) AS cipher_string,
    toUInt32OrNull(arrayFirst(item -> item != '', lines.key_bytes)) AS key_size,
    arrayFirst(item -> item != '', lines.digest) AS root_digest,
    attrs['verity_algorithm'] AS verity_algorithm,
    attrs['verity_mode'] AS verity_mode,
    attrs['hash_failed'] AS hash_failed,
    attrs['raid_type'] AS raid_type,
    attrs['device_name'] AS device_name,
    mapFromArrays(
        arrayDistinct(arrayFlatten(arrayMap(shape -> arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), lines.shape))),
        arrayFilter((item, seen) -> seen = 1, arrayPopBack(splitByChar('\0', arrayStringConcat(lines.fields))),
            arrayEnumerateUniq(arrayFlatten(arrayMap(shape -> arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), lines.shape))))) AS attrs,
    CAST(arrayZip(lines.number, lines.first, lines.length, target_names,
        arrayMap(shape -> splitByChar('\0', CAST(shape AS String))[2], lines.shape),
        arrayMap((shape, fields) -> mapFromArrays(arraySlice(arrayPopBack(splitByChar('\0', CAST(shape AS String))), 3), arrayPopBack(splitByChar('\0', fields))), lines.shape, lines.fields),
        target_data_devices, lines.cut)
        AS Array(Tuple(index UInt32, begin UInt64, len UInt64, type String, version String,
            attrs Map(String, String), data_devices Array(String), truncated Bool))) AS targets,
    arrayMap(list -> arrayPopBack(splitByChar('\0', list)), lines.beneath) AS target_data_devices,
    lines.cipher AS target_cipher_strings,
    arrayMap(item -> toUInt32OrNull(item), lines.key_bytes) AS target_key_sizes,
    lines.digest AS target_root_digests,
    lines.cut AS target_truncated,
    d.id AS id, d.pcr AS pcr, d.stream AS stream
FROM device_rows AS d FINAL
INNER JOIN (SELECT host, stream, status, records, doubtful FROM host_rows FINAL) AS h ON d.host = h.host AND d.stream = h.stream
LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows GROUP BY host, branch, pcr) AS w
    ON d.host = w.host AND d.branch = w.branch AND d.pcr = w.pcr
WHERE NOT d.saved AND NOT d.merged
COMMENT 'imaflow';
INSERT INTO schema_versions VALUES
(1,'2026-12-20 06:35:38');
INSERT INTO event_rows VALUES
('template-ngv2-6.12',10122045881715886211,10122045881715886211,3,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','dm_table_load','4.48.0','volume','volume-uuid','','',253,0,1,1,'\xa1\x98W\xc2\bo\xaeV\xda\x84Z\x1f*/q@\xce\xc0&~6#\xe2w@|\xd8\xbf\x9a\xa6\xe1p','','',0,false,false,false,false,true,[(0,0,32768,false,'linear\01.4.0\0device_name\0start\0','7:0\00\0')]),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,4,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','dm_device_resume','4.48.0','volume','volume-uuid','','',253,0,1,1,'\xa1\x98W\xc2\bo\xaeV\xda\x84Z\x1f*/q@\xce\xc0&~6#\xe2w@|\xd8\xbf\x9a\xa6\xe1p','','',32768,true,false,false,false,true,[]),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,11,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','dm_table_load','4.48.0','spare','','','',253,1,1,1,'\x93T\0\xee\x03Cc\xb9\xad\xedCT\xcd]\xef\x17\xe1MA\x02\xf3(\x90\x88\xb3\xa9\xf6I@\xc1\xf7\xe9','','',0,false,false,false,false,true,[(0,0,2048,false,'linear\01.4.0\0device_name\0start\0','7:0\00\0')]),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,12,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','dm_device_resume','4.48.0','spare','','','',253,1,1,1,'\x93T\0\xee\x03Cc\xb9\xad\xedCT\xcd]\xef\x17\xe1MA\x02\xf3(\x90\x88\xb3\xa9\xf6I@\xc1\xf7\xe9','','',2048,true,false,false,false,true,[]),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,13,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','dm_device_rename','4.48.0','spare','','spare2','',253,1,1,1,'','','',2048,true,false,false,false,true,[]),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,14,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','dm_device_remove','4.48.0','spare2','','','',253,1,1,1,'\x93T\0\xee\x03Cc\xb9\xad\xedCT\xcd]\xef\x17\xe1MA\x02\xf3(\x90\x88\xb3\xa9\xf6I@\xc1\xf7\xe9','','',2048,true,false,false,false,true,[]);
INSERT INTO measurement_rows VALUES
('template-ngv2-6.12',10122045881715886211,10122045881715886211,1,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','boot_aggregate','.\xaaQ\x97\xfd\x95\xddF\x0e&\xb2\x18\x94\x9f/\xd9\xe1p]~:\xdc\xd87\xce\f\'\x06\xcf\x81\xf3\xb3','',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,2,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-buf','sha256','kernel_version','\xa0\xad\x15\xc0\xa8\xccGM\x15+\x15\xca@[*\xc2\x9ea\xfb\xbbPX\xf6\xa4AxExF\x02}\xde','6.12.121+deb12-amd64',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,5,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','/mnt/plain','\xf6.\x98=T6\xf3\xe7\xc78\xe3\xd1\x12[SZ3Fa-\xfc"\xb1\xd9\xa0\x1b\xe8\xf5\xaeP/\x14','',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,6,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','/mnt/with_space','H12\x84 \xa2\xb7\x1a\0\xda\x800^\0!\x13\x8d\xe9z\x90\x1f\xae\xa4N\x87_\x95\xb5\x91\x9a-\xcd','',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,7,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','/mnt/dddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddd/ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff','\x87@\xab\xae^\x8c)pf\xa4ui d\x8a\x9373\x1a\xb2cH\xfe\xe6\xac\xfdb^T0\xde\xc9','',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,8,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','/mnt/owned','3\xbf\xf9\x10\x876\xf22\x80\xe9\xcdP\xcb\x14r\xe3\xa5\xb4@>\xd3\xf2\xda\x1f\xe6{\x84\x87\xa4\xfbu\xc6','',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,9,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','/mnt/signed','\xad\t=\xe03\xf8\x9bY\x04YP?\x94\xd2^\xa4\xa3o\xd0D\xf7\xcemgOC\xe0\xd8A!a\xf9','',false,false,true),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,10,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','ima-ngv2','sha256','/mnt/plain','\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0','',false,true,false);
INSERT INTO device_rows VALUES
('template-ngv2-6.12',10122045881715886211,10122045881715886211,3,false,4,4,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38',true,true,false,true,'volume','volume-uuid',253,0,1,'\xa1\x98W\xc2\bo\xaeV\xda\x84Z\x1f*/q@\xce\xc0&~6#\xe2w@|\xd8\xbf\x9a\xa6\xe1p','',[],[(0,0,32768,false,'linear\01.4.0\0device_name\0start\0','7:0\00\0','7:0\0','linear','','','')]),
('template-ngv2-6.12',10122045881715886211,10122045881715886211,11,false,14,14,10,'65819606-9eab-4adb-89c3-2bd21027734a',1,'2026-12-20 06:35:15.665','2026-12-20 06:35:38',false,false,false,false,'spare2','',253,1,0,'','',['\x93T\0\xee\x03Cc\xb9\xad\xedCT\xcd]\xef\x17\xe1MA\x02\xf3(\x90\x88\xb3\xa9\xf6I@\xc1\xf7\xe9'],[]);
INSERT INTO watermark_rows VALUES
('template-ngv2-6.12',10122045881715886211,10122045881715886211,10,14,'2026-12-20 06:35:38');
INSERT INTO anomaly_rows VALUES
('template-ngv2-6.12','e2534214c0a29dc1c89d69742f46c1f8','65819606-9eab-4adb-89c3-2bd21027734a',0,0,10,0,'2026-12-20 06:35:15.665','2026-12-20 06:35:38','coverage','violation','warning','The kernel could not measure a file reliably, as it was open for writing (first at record 10, "/mnt/plain"). That is common with logs and databases; later violations in this boot are not reported.','',false,['name'],['/mnt/plain']);
INSERT INTO host_rows VALUES
('template-ngv2-6.12',1840894480040961,'65819606-9eab-4adb-89c3-2bd21027734a',1,10122045881715886211,14,14,0,'','attested','2026-12-20 06:35:15.665','2026-12-20 06:35:15.665',false,'enrolled','baf0243b67b611ece074d314bdba3d4445ab219fd0615ed2048092a5c3a27933',0,0,'1970-01-01 00:00:00.000','imaf\x01\x12template-ngv2-6.12\x81\x88\xb5\xac\x8a\xc9\xa2\x03\x01\xa2\x8d\xcb\xa2\xd2h\xa2\x8d\xcb\xa2\xd2h\0\0\0\xba\xf0$;g\xb6\x11\xec\xe0t\xd3\x14\xbd\xba=DE\xab!\x9f\xd0a^\xd2\x04\x80\x92\xa5\xc3\xa2y3\x02\0\x89\xcd\x01\x02\0\xd5\xb9\x01\0\0\xdc\xfa<\x01!\x01\0\0\x01$65819606-9eab-4adb-89c3-2bd21027734a \x83\x91\x86\xdf\x9b\xe3\xae\xbc\x8c\x01\x0f\0\0\0\x85\xe3\xc8\xa8\xc9\xbd\xc7\xa8\xce\x01\x0e\0\x01\x01\x80\x02\xa2\x8d\xcb\xa2\xd2h\0 .\xaaQ\x97\xfd\x95\xddF\x0e&\xb2\x18\x94\x9f/\xd9\xe1p]~:\xdc\xd87\xce\f\'\x06\xcf\x81\xf3\xb3\0\x0e\x01\x01\n\x0e\x0e\x0e\0\x01\x01\0\xa4=\r\xe7\xda\x8c\x96M\x0b\xbfj\xb3s\xd3\x9a\np\x9b|\xed\xf9\x90\x8c\xeb\x19\x1d\x9d\x1bK"\x14g\xa4=\r\xe7\xda\x8c\x96M\x0b\xbfj\xb3s\xd3\x9a\np\x9b|\xed\xf9\x90\x8c\xeb\x19\x1d\x9d\x1bK"\x14g\x01\n\0\0\0\x02\x03\x04\x80\x80\x80\x80\xd0\x1f\x01\x01\x06volume\x0bvolume-uuid\0\0\0\x01\xa1\x98W\xc2\bo\xaeV\xda\x84Z\x1f*/q@\xce\xc0&~6#\xe2w@|\xd8\xbf\x9a\xa6\xe1p\x01\x02\x01\x80\x80\x02\0\0\0\xcc\x01dm_version=4.48.0;name=volume,uuid=volume-uuid,major=253,minor=0,minor_count=1,num_targets=1;target_index=0,target_begin=0,target_len=32768,target_name=linear,target_version=1.4.0,device_name=7:0,start=0;\0\x01\0\x0b\x0e\x81\x80\x80\x80\xd0\x1f\x02\x02\x05spare\0\x06spare2\0\x01\0\0\x01\x93T\0\xee\x03Cc\xb9\xad\xedCT\xcd]\xef\x17\xe1MA\x02\xf3(\x90\x88\xb3\xa9\xf6I@\xc1\xf7\xe9\x01\0\x01\x80\x10\0\0\0\xbf\x01dm_version=4.48.0;name=spare,uuid=,major=253,minor=1,minor_count=1,num_targets=1;target_index=0,target_begin=0,target_len=2048,target_name=linear,target_version=1.4.0,device_name=7:0,start=0;\0\0\0\x01\x01\x14gi\xd2');
INSERT INTO beacon_secret VALUES ('the secret of a golden database.');
