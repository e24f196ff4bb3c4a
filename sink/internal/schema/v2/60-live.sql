-- A stream's last report of live status is one row of device_rows, since `devices` may read no
-- table that the analysts of version 1 cannot. The row is marked as merged, which hides it from
-- every view of either version, and as saved, which puts it in the small part of the table.

ALTER TABLE device_rows {{onCluster}} ADD COLUMN IF NOT EXISTS live
    Array(Tuple(name String, uuid String, major UInt32, minor UInt32, present Bool, state String, read_only Bool, suspended Bool,
        target_names Array(String), tables Array(String), faults Array(String), record UInt64)) CODEC(ZSTD);

CREATE VIEW IF NOT EXISTS live_devices {{onCluster}} AS
SELECT r.host AS host, h.boot_id AS boot_id, reported AS time, item.name AS name, item.uuid AS uuid, item.major AS major, item.minor AS minor,
    item.present AS present, item.state AS state, item.read_only AS read_only, item.suspended AS suspended,
    item.target_names AS target_names, item.tables AS tables, item.faults AS faults
FROM ({{template "liveItems"}}) AS r
INNER JOIN (SELECT host, boot_id, stream FROM host_rows FINAL) AS h ON r.host = h.host AND r.stream = h.stream
COMMENT 'imaflow';

-- The join on the record keeps a report from speaking of a device that has changed since.
CREATE OR REPLACE VIEW devices {{onCluster}} AS
SELECT logged.*,
    ifNull(l.live_state, '') AS live_state,
    l.live_time AS live_time, l.live_present AS live_present, l.live_read_only AS live_read_only, l.live_suspended AS live_suspended,
    l.live_target_names AS live_target_names, l.live_tables AS live_tables, l.live_faults AS live_faults
FROM ({{template "devicesByBranch"}}) AS logged
LEFT ANY JOIN (
    SELECT host AS live_host, stream AS live_stream, item.major AS live_major, item.minor AS live_minor, item.record AS live_record,
        item.state AS live_state, toNullable(reported) AS live_time, toNullable(item.present) AS live_present,
        toNullable(item.read_only) AS live_read_only, toNullable(item.suspended) AS live_suspended,
        item.target_names AS live_target_names, item.tables AS live_tables, item.faults AS live_faults
    FROM ({{template "liveItems"}})
) AS l ON logged.host = l.live_host AND logged.stream = l.live_stream
    AND logged.major = l.live_major AND logged.minor = l.live_minor AND logged.record = l.live_record
COMMENT 'imaflow';

{{define "liveItems" -}}
SELECT host, stream, time AS reported, arrayJoin(live) AS item FROM device_rows FINAL WHERE saved AND id = 18446744073709551615
{{- end}}
