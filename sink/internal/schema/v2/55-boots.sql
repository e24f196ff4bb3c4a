-- A fleet has few distinct boots, so each is stored once and hosts refer to it by its fingerprint.
CREATE TABLE IF NOT EXISTS boot_contents {{onCluster}} (
    fingerprint String,
    stored DateTime DEFAULT now(),
    events UInt32,
    bank String,
    secure_boot Bool,
    cmdline String CODEC(ZSTD),
    kernel String CODEC(ZSTD),
    initrds Array(String) CODEC(ZSTD),
    applications Array(String) CODEC(ZSTD),
    section_names Array(String) CODEC(ZSTD),
    section_digests Array(String) CODEC(ZSTD),
    pk Array(String) CODEC(ZSTD),
    kek Array(String) CODEC(ZSTD),
    db Array(String) CODEC(ZSTD)
) ENGINE = {{engine "ReplacingMergeTree"}} ORDER BY fingerprint COMMENT 'imaflow';

CREATE TABLE IF NOT EXISTS boot_rows {{onCluster}} (
    host String CODEC(ZSTD),
    stream UInt64,
    branch UInt64,
    revision UInt64 CODEC(ZSTD),
    boot_id String CODEC(ZSTD),
    generation UInt32 CODEC(ZSTD),
    time DateTime64(3, 'UTC') CODEC(Delta, ZSTD),
    stored DateTime DEFAULT now() CODEC(Delta, ZSTD),
    quoted Bool,
    attested Bool,
    fingerprint String CODEC(ZSTD)
) ENGINE = {{engine "ReplacingMergeTree" "revision"}} ORDER BY (host, stream, branch) COMMENT 'imaflow';

-- Anyone can start a log under a boot's id, so a stream that a quote attests speaks before any other.
CREATE VIEW IF NOT EXISTS boots {{onCluster}} AS
SELECT b.host AS host, b.boot_id AS boot_id, b.first_time AS time, b.is_current AS current, b.proven AS attested,
    c.secure_boot AS secure_boot, c.cmdline AS cmdline, c.kernel AS kernel, c.initrds AS initrds, c.applications AS applications,
    mapFromArrays(c.section_names, c.section_digests) AS sections, c.pk AS pk, c.kek AS kek, c.db AS db,
    c.bank AS bank, c.events AS events, b.content AS fingerprint
FROM (
    SELECT host, boot_id, min(seen) AS first_time, toBool(max(of_current_boot)) AS is_current,
        toBool(argMax(stands, rank)) AS proven, argMax(fingerprint, rank) AS content
    FROM (
        SELECT r.host AS host, r.boot_id AS boot_id, r.time AS seen, fingerprint,
            r.boot_id = ifNull(h.boot_id, '') AS of_current_boot, r.stream = ifNull(h.stream, 0) AS of_current_stream,
            r.attested AND (of_current_stream OR NOT of_current_boot) AS stands,
            (of_current_stream, r.quoted, r.generation, r.revision, NOT r.attested, r.branch) AS rank
        FROM boot_rows AS r FINAL
        LEFT JOIN (SELECT host, boot_id, stream FROM host_rows FINAL) AS h ON r.host = h.host
    )
    GROUP BY host, boot_id
) AS b
INNER JOIN (SELECT * FROM boot_contents FINAL) AS c ON b.content = c.fingerprint
COMMENT 'imaflow';
