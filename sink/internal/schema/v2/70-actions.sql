CREATE TABLE IF NOT EXISTS action_rows {{onCluster}} (
    host String,
    time DateTime64(3, 'UTC'),
    action LowCardinality(String)
) ENGINE = {{engine "ReplacingMergeTree"}} ORDER BY (host, time, action) COMMENT 'imaflow';
