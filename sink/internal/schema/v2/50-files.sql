-- A record gets a row for each rule that it breaks, and another, marked cleared, when a changed
-- rule passes it.
CREATE TABLE IF NOT EXISTS file_failure_rows {{onCluster}} (
    host String CODEC(ZSTD),
    stream UInt64 CODEC(ZSTD),
    branch UInt64 CODEC(ZSTD),
    record UInt64 CODEC(Delta, ZSTD),
    pcr UInt32 CODEC(ZSTD),
    boot_id String CODEC(ZSTD),
    generation UInt32 CODEC(ZSTD),
    time DateTime64(3, 'UTC') CODEC(Delta, ZSTD),
    stored DateTime DEFAULT now() CODEC(Delta, ZSTD),
    rule String CODEC(ZSTD),
    kind String CODEC(ZSTD),
    reason String CODEC(ZSTD),
    algorithm String CODEC(ZSTD),
    name String CODEC(ZSTD),
    sum String CODEC(ZSTD),
    cleared Bool
) ENGINE = {{engine "ReplacingMergeTree"}} PRIMARY KEY (host, stream, record)
ORDER BY (host, stream, record, branch, rule, kind, cleared, time) COMMENT 'imaflow';

-- The inner query finds what each rule last said of a record in each generation. The outer one
-- gives a record one row, from its newest generation, and by its worst breach that stands.
CREATE VIEW IF NOT EXISTS file_failures {{onCluster}} AS
SELECT host, boot_id, max(c.log_generation) AS generation, record, min(c.first_time) AS time, name, algorithm,
    lower(hex(sum)) AS digest,
    argMax(c.breach, c.rank) AS kind, argMax(c.why, c.rank) AS reason, argMax(c.broken_rule, c.rank) AS rule,
    toBool(max(c.covered)) AS attested,
    toBool(argMax(c.passes, c.rank)) AS cleared,
    toBool(max(c.in_current_log AND NOT c.passes)) AS current
FROM (
    SELECT f.host AS host, f.boot_id AS boot_id, f.record AS record, name, algorithm, sum,
        f.generation AS log_generation, f.kind AS breach, f.rule AS broken_rule, min(f.time) AS first_time,
        argMax(f.reason, (NOT f.cleared, f.time)) AS why,
        argMax(f.cleared, (f.time, NOT f.cleared)) AS passes,
        why != 'violation' AND max(NOT f.cleared AND {{template "covered" "f.record"}}) AS covered,
        max(f.stream = ifNull(h.stream, 0)) AS in_current_log,
        (log_generation, NOT passes, breach = 'file_denied', broken_rule) AS rank
    FROM file_failure_rows AS f
    {{template "watermark" "f"}}
    LEFT JOIN (SELECT host, stream FROM host_rows FINAL) AS h ON f.host = h.host
    GROUP BY f.host, f.boot_id, f.generation, f.stream, f.record, name, algorithm, sum, f.kind, f.rule
    HAVING why != ''
) AS c
GROUP BY host, boot_id, record, name, algorithm, sum
COMMENT 'imaflow';
