-- Keeps 90 days of history, as `imaflow run --retention 90d` does. Run in imaflow's database.
-- Never put a TTL on another table: a device that has not changed for a year is still there,
-- its watermark still attests it, and its host's checkpoint is still needed.

ALTER TABLE event_rows MODIFY TTL stored + INTERVAL 90 DAY;
ALTER TABLE measurement_rows MODIFY TTL stored + INTERVAL 90 DAY;
ALTER TABLE anomaly_rows MODIFY TTL stored + INTERVAL 90 DAY;
ALTER TABLE file_failure_rows MODIFY TTL stored + INTERVAL 90 DAY;
ALTER TABLE resolved_finding_rows MODIFY TTL stored + INTERVAL 90 DAY;
ALTER TABLE verdict_change_rows MODIFY TTL stored + INTERVAL 90 DAY;
