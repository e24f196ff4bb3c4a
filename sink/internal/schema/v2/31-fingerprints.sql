-- Every quote writes its host's row, so that now has the key's fingerprint as raw bytes.

CREATE OR REPLACE VIEW hosts {{onCluster}} AS
SELECT host, boot_id, generation, status, records, attested_records, last_seen,
    if(toUnixTimestamp64Milli(quoted) = 0, NULL, quoted) AS last_quote,
    fresh, pending_boot_id, key_source,
    if(length(h.key_fingerprint) = 32, lower(hex(h.key_fingerprint)), h.key_fingerprint) AS key_fingerprint,
    stream, kafka_partition, kafka_offset
FROM host_rows AS h FINAL
-- A listed host that has never reported has a row only for its deadline. It may since have left the inventory.
WHERE toUnixTimestamp64Milli(last_seen) != 0 OR kafka_offset != -1
COMMENT 'imaflow';
