-- Roles for the database `imaflow`. Run as an administrator, then give each user one:
--   CREATE USER processor IDENTIFIED BY '...' DEFAULT ROLE imaflow_processor;
-- Run it again before each upgrade.
-- On a cluster, add ON CLUSTER to each statement and uncomment those at the end.

CREATE DATABASE IF NOT EXISTS imaflow;

-- A processor migrates, appends and reads. It cannot drop a table or change a row in place.
CREATE ROLE IF NOT EXISTS imaflow_processor;
GRANT SELECT, INSERT, CREATE TABLE, CREATE VIEW, ALTER TTL ON imaflow.* TO imaflow_processor;
GRANT DROP VIEW, ALTER ADD COLUMN, ALTER ORDER BY, ALTER SETTINGS ON imaflow.* TO imaflow_processor;
GRANT TABLE ENGINE ON MergeTree TO imaflow_processor;
GRANT TABLE ENGINE ON ReplacingMergeTree TO imaflow_processor;

-- A view reads its tables with the caller's rights, so an analyst needs both. Left out are
-- beacon_secret, with which a host could forge freshness, and the checkpoints.
CREATE ROLE IF NOT EXISTS imaflow_analyst;
GRANT SELECT ON imaflow.dm_events TO imaflow_analyst;
GRANT SELECT ON imaflow.dm_targets TO imaflow_analyst;
GRANT SELECT ON imaflow.devices TO imaflow_analyst;
GRANT SELECT ON imaflow.devices_latest TO imaflow_analyst;
GRANT SELECT ON imaflow.live_devices TO imaflow_analyst;
GRANT SELECT ON imaflow.enrolments TO imaflow_analyst;
GRANT SELECT ON imaflow.pending_hosts TO imaflow_analyst;
GRANT SELECT ON imaflow.enrolment_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.present_devices TO imaflow_analyst;
GRANT SELECT ON imaflow.present_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.hosts TO imaflow_analyst;
GRANT SELECT ON imaflow.anomalies TO imaflow_analyst;
GRANT SELECT ON imaflow.measurements TO imaflow_analyst;
GRANT SELECT ON imaflow.event_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.device_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.anomaly_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.measurement_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.watermark_rows TO imaflow_analyst;
GRANT SELECT(host, version, boot_id, generation, stream, records, attested_records, doubtful, pending_boot_id, status,
    last_seen, quoted, fresh, key_source, key_fingerprint, kafka_partition, kafka_offset, deadline,
    valid_until, verdict_digest, edition) ON imaflow.host_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.boots TO imaflow_analyst;
GRANT SELECT ON imaflow.boot_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.boot_contents TO imaflow_analyst;
GRANT SELECT ON imaflow.file_failures TO imaflow_analyst;
GRANT SELECT ON imaflow.file_failure_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.host_deadlines TO imaflow_analyst;
GRANT SELECT ON imaflow.verdicts TO imaflow_analyst;
GRANT SELECT ON imaflow.verdict_history TO imaflow_analyst;
GRANT SELECT ON imaflow.findings TO imaflow_analyst;
GRANT SELECT ON imaflow.finding_history TO imaflow_analyst;
GRANT SELECT ON imaflow.verdict_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.verdict_change_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.resolved_finding_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.outdated_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.action_rows TO imaflow_analyst;
GRANT SELECT ON imaflow.actions TO imaflow_analyst;

-- Only an operator can waive, retire, approve and unpin. It cannot choose an action's time or
-- account, and no role can change or expire one. It reads checkpoints, for `imaflow policy try`.
CREATE ROLE IF NOT EXISTS imaflow_operator;
GRANT SELECT ON imaflow.* TO imaflow_operator;
REVOKE SELECT ON imaflow.beacon_secret FROM imaflow_operator;
GRANT INSERT(host, action, person, reason, finding, evidence, milliseconds, ek) ON imaflow.action_rows TO imaflow_operator;
REVOKE INSERT, ALTER ON imaflow.action_rows FROM imaflow_processor;

-- A migration replaces these views. A recent server swaps each with a temporary one, which it
-- counts as dropping both. Servers before 24.10 refuse the last statement: leave it out there.
GRANT DROP TABLE ON imaflow.anomalies TO imaflow_processor;
GRANT DROP TABLE ON imaflow.dm_events TO imaflow_processor;
GRANT DROP TABLE ON imaflow.dm_targets TO imaflow_processor;
GRANT DROP TABLE ON imaflow.devices TO imaflow_processor;
GRANT DROP TABLE ON imaflow.devices_latest TO imaflow_processor;
GRANT DROP TABLE ON imaflow.hosts TO imaflow_processor;
GRANT DROP TABLE ON imaflow.measurements TO imaflow_processor;
GRANT DROP TABLE ON imaflow._tmp_replace_* TO imaflow_processor;

-- GRANT CLUSTER ON *.* TO imaflow_processor;
-- GRANT SELECT ON system.replicas TO imaflow_processor;
-- GRANT SYSTEM SYNC REPLICA ON imaflow.* TO imaflow_processor;
-- GRANT TABLE ENGINE ON ReplicatedMergeTree TO imaflow_processor;
-- GRANT TABLE ENGINE ON ReplicatedReplacingMergeTree TO imaflow_processor;
