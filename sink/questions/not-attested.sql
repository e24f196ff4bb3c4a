SELECT host, status, records, attested_records, last_seen, last_quote, fresh, key_source, pending_boot_id
FROM hosts
WHERE status != 'attested'
ORDER BY indexOf(['broken', 'unattested', 'silent', 'pending'], status), host
LIMIT {limit:UInt64}
