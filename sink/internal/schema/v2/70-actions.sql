-- What operators have decided. Rows are never merged away and never expire: this is the audit trail.
-- The server fills in `time` and `account`, which the operators' role may not set. A waiver lasts
-- for `milliseconds` from then. The settings are here because processors may not alter this table.

CREATE TABLE IF NOT EXISTS action_rows {{onCluster}} (
    host String,
    time DateTime64(3, 'UTC') DEFAULT now64(3),
    action LowCardinality(String),
    account String DEFAULT currentUser(),
    person String,
    reason String,
    finding String,
    evidence String,
    milliseconds UInt64,
    ek String
) ENGINE = {{engine "MergeTree"}} ORDER BY (host, time)
SETTINGS fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1 COMMENT 'imaflow';

CREATE VIEW IF NOT EXISTS actions {{onCluster}} AS
SELECT host, time, CAST(action AS String) AS action, person, account, reason, finding,
    if(action = 'waive', time + toIntervalMillisecond(milliseconds), NULL) AS until, ek
FROM action_rows AS a
COMMENT 'imaflow';
