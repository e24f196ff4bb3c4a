-- A host gets a row when it proves its keys, and when operators change what they are worth. Its
-- checkpoint holds the same, and is what processors go by.
CREATE TABLE IF NOT EXISTS enrolment_rows {{onCluster}} (
    host String CODEC(ZSTD),
    version UInt64 CODEC(ZSTD),
    state String CODEC(ZSTD),
    ek String,
    key_fingerprint String,
    certified Bool,
    time DateTime64(3, 'UTC') CODEC(ZSTD)
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY host COMMENT 'imaflow';

-- A pending host proves its keys every hour, so one that has not for a day is gone.
CREATE VIEW IF NOT EXISTS enrolments {{onCluster}} AS
SELECT host, state, ek, key_fingerprint, certified, time FROM enrolment_rows FINAL
WHERE state != '' AND (state != 'pending' OR time > now() - INTERVAL 1 DAY)
COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS pending_hosts {{onCluster}} AS
SELECT host, ek, certified, time, arrayFilter(name -> name != host, names) AS other_names
FROM (SELECT host, state, ek, certified, time, groupArray(10)(host) OVER (PARTITION BY ek) AS names FROM enrolments WHERE state != 'revoked')
WHERE state = 'pending'
COMMENT 'imaflow';
