-- A quote changes only how long a verdict holds, so that is in the host's row. The rest is in
-- verdict_rows, which is written when it changes. The digest ties the two together.

ALTER TABLE host_rows {{onCluster}} ADD COLUMN IF NOT EXISTS valid_until DateTime64(3, 'UTC'), ADD COLUMN IF NOT EXISTS verdict_digest UInt64;

ALTER TABLE anomaly_rows {{onCluster}} ADD COLUMN IF NOT EXISTS finding String;

-- `basis` identifies the policy, labels and operators' actions that the host was judged under.
-- `withdrawn` is set for a host that is retired, or neither listed nor seen. `unresolved` holds the
-- findings, each with the end of its waiver, or zero.
CREATE TABLE IF NOT EXISTS verdict_rows {{onCluster}} (
    host String,
    version UInt64,
    digest UInt64,
    basis UInt64,
    unpinned DateTime64(3, 'UTC'),
    withdrawn Bool,
    verdict LowCardinality(String),
    valid_until DateTime64(3, 'UTC'),
    reason String,
    boot_id String,
    key_source LowCardinality(String),
    checked Array(String),
    label_names Array(String),
    label_values Array(String),
    unresolved Array(Tuple(id String, severity String, waived_until DateTime64(3, 'UTC'), json String))
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY host SETTINGS index_granularity = 512 COMMENT 'imaflow';

-- A host's verdicts up to this version were given under a policy or labels that have been replaced.
CREATE TABLE IF NOT EXISTS outdated_rows {{onCluster}} (
    host String,
    version UInt64
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY host SETTINGS index_granularity = 512 COMMENT 'imaflow';

-- Only resolved findings are here. The others are part of the verdict, so that the two cannot disagree.
CREATE TABLE IF NOT EXISTS resolved_finding_rows {{onCluster}} (
    host String CODEC(ZSTD),
    id String,
    opened DateTime64(3, 'UTC'),
    version UInt64,
    stored DateTime DEFAULT now(),
    json String CODEC(ZSTD)
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY (host, id, opened) COMMENT 'imaflow';

-- `time` is the processor's clock: this is what readers were told, not when the host did it.
CREATE TABLE IF NOT EXISTS verdict_change_rows {{onCluster}} (
    host String CODEC(ZSTD),
    time DateTime64(3, 'UTC'),
    version UInt64,
    stored DateTime DEFAULT now(),
    verdict LowCardinality(String),
    reason String CODEC(ZSTD),
    boot_id String CODEC(ZSTD),
    worst_severity LowCardinality(String),
    open_findings UInt32,
    retired Bool
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY (host, time) COMMENT 'imaflow';

-- Every way in which a stored "trusted" can be out of date turns it to "unknown" here.
CREATE VIEW IF NOT EXISTS verdicts {{onCluster}} AS
WITH ifNull(v.digest, 0) = h.verdict_digest AND h.version > ifNull(v.version, 0) AND h.verdict_digest != 0 AS extended,
    multiIf(
        ifNull(v.digest, 0) = 0, 'No processor has judged the host since the upgrade.',
        v.verdict != 'trusted', '',
        h.version >= v.version AND v.digest != h.verdict_digest OR v.version <= ifNull(o.outdated_to, 0),
            'The host has yet to be judged under the present policy, labels and operators'' actions.',
        ifNull(a.unpinned_at, v.unpinned) > v.unpinned, 'An operator has had the host''s key forgotten, and no quote has come since.',
        valid_until <= now64(3), {{template "expired"}},
        '') AS doubt,
    arrayFilter((severity, until) -> until <= now64(3), v.severities, v.waiver_ends) AS open_severities
SELECT h.host AS host, ifNull(v.boot_id, '') AS boot_id,
    if(doubt = '', CAST(ifNull(v.verdict, '') AS String), 'unknown') AS verdict,
    if(extended, h.valid_until, ifNull(v.valid_until, h.valid_until)) AS valid_until,
    if(doubt = '', ifNull(v.reason, ''), doubt) AS reason,
    v.checked AS checked,
    mapFromArrays(v.label_names, v.label_values) AS labels,
    CAST(ifNull(v.key_source, '') AS String) AS key_source,
    arrayFirst(severity -> has(open_severities, severity), ['critical', 'high', 'warning', 'info']) AS worst_severity,
    toUInt32(length(open_severities)) AS open_findings,
    concat('[', arrayStringConcat(v.objects, ','), ']') AS findings
FROM (SELECT host, version, valid_until, verdict_digest FROM host_rows FINAL) AS h
LEFT JOIN (
    SELECT host, version, digest, unpinned, withdrawn, verdict, valid_until, reason, boot_id, key_source, checked, label_names, label_values,
        unresolved.severity AS severities, unresolved.waived_until AS waiver_ends, unresolved.json AS objects
    FROM verdict_rows FINAL
) AS v ON h.host = v.host
LEFT JOIN (SELECT host, max(version) AS outdated_to FROM outdated_rows GROUP BY host) AS o ON h.host = o.host
LEFT JOIN (
    SELECT host, maxIf(time, action = 'unpin') AS unpinned_at,
        argMaxIf(action = 'retire', (time, action = 'retire'), action IN ('retire', 'approve')) AS retired
    FROM action_rows GROUP BY host
) AS a ON h.host = a.host
WHERE NOT ifNull(v.withdrawn, false) AND NOT ifNull(a.retired, 0)
COMMENT 'imaflow';

-- An expiry is stored with the host's next verdict. Until then it is read from the present one.
CREATE VIEW IF NOT EXISTS verdict_history {{onCluster}} AS
SELECT host, time, CAST(verdict AS String) AS verdict, reason, boot_id, CAST(worst_severity AS String) AS worst_severity, open_findings, retired
FROM verdict_change_rows FINAL
UNION ALL
SELECT host, valid_until, verdict, reason, boot_id, worst_severity, open_findings, false
FROM verdicts
WHERE reason = {{template "expired"}} AND host IN (SELECT host FROM verdict_change_rows GROUP BY host HAVING argMax(verdict, time) = 'trusted')
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS findings {{onCluster}} AS
{{template "findingsBy" "host, id"}}
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS finding_history {{onCluster}} AS
{{template "findingsBy" "host, id, JSONExtractString(json, 'opened')"}}
COMMENT 'imaflow';

CREATE OR REPLACE VIEW anomalies {{onCluster}} AS
SELECT host, {{template "first" "boot_id"}}, {{template "first" "time"}}, id,
    {{template "first" "class"}}, {{template "first" "kind"}}, {{template "first" "severity"}},
    {{template "first" "record"}}, {{template "first" "device"}}, {{template "first" "message"}},
    toBool(max(c.covered)) AS attested,
    mapFromArrays(argMin(c.detail_keys, c.rank), argMin(c.detail_values, c.rank)) AS details,
    toUInt32(1) AS version, max(c.finding) AS finding
FROM (
    SELECT a.host AS host, id, boot_id, time, class, kind, severity, a.record AS record, device, message, detail_keys, detail_values, finding,
        proven OR (a.stream != 0 AND a.record != 0 AND {{template "covered" "a.record"}}) AS covered,
        toUnixTimestamp64Milli(time) + if(covered, 0, bitShiftLeft(toInt64(1), 62)) AS rank
    FROM anomaly_rows AS a
    {{template "watermark" "a"}}
) AS c
GROUP BY host, id
COMMENT 'imaflow';

{{define "expired"}}'No fresh quote has been verified in time, so the host''s last verdict has expired.'{{end}}

{{define "findingTime"}}parseDateTime64BestEffortOrNull({{.}}, 3, 'UTC'){{end}}

-- "findingsBy" gives one row for each value of a key: the unresolved finding, or else the last resolved.
{{define "findingsBy" -}}
SELECT host, id, f.class AS class, f.kind AS kind, f.severity AS severity, f.device AS device, f.rule AS rule,
    if(f.state = 'waived' AND ifNull(waiver_until <= now64(3), true), 'open', f.state) AS state,
    f.current AS current, f.attested AS attested,
    assumeNotNull({{template "findingTime" "f.opened"}}) AS opened, {{template "findingTime" "f.resolved"}} AS resolved,
    f.message AS message, f.details AS details, f.evidence AS evidence,
    tupleElement(f.waiver, 1) AS waiver_by, tupleElement(f.waiver, 2) AS waiver_reason,
    {{template "findingTime" "tupleElement(f.waiver, 3)"}} AS waiver_given,
    {{template "findingTime" "tupleElement(f.waiver, 4)"}} AS waiver_until
FROM (
    SELECT host, id, JSONExtract(argMax(json, rank), 'Tuple(class String, kind String, severity String, device String, rule String,
        state String, current Bool, attested Bool, opened String, resolved String, message String, details Map(String, String),
        evidence String, waiver Tuple(`by` String, reason String, given String, until String))') AS f
    FROM (
        SELECT host, id, json, (true, version) AS rank FROM verdict_rows FINAL ARRAY JOIN unresolved.id AS id, unresolved.json AS json
        UNION ALL
        SELECT host, id, json, (false, version) FROM resolved_finding_rows
    )
    GROUP BY {{.}}
) AS chosen
{{- end}}
