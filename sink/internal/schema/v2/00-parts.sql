-- Version 2 is made of parts, one for each file of this folder. This table lists those in place.

CREATE TABLE IF NOT EXISTS schema_parts {{onCluster}} (
    name String,
    applied DateTime DEFAULT now()
) ENGINE = {{engine "ReplacingMergeTree"}} ORDER BY name COMMENT 'imaflow';
