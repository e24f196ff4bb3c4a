-- The checkpoint in a host's row is whole only when the host has changed. After that it is a
-- renewal of the base that is kept here. Each partition has its own, so that two workers that
-- follow one host at once cannot replace each other's.

CREATE TABLE IF NOT EXISTS base_rows {{onCluster}} (
    kafka_partition Int32,
    host String,
    version UInt64,
    stored DateTime DEFAULT now(),
    checkpoint String
) ENGINE = {{engine "ReplacingMergeTree" "version"}} ORDER BY (kafka_partition, host)
SETTINGS index_granularity = 64, fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1 COMMENT 'imaflow';
