-- A status changes only while a processor runs, so one past its deadline is not believed.
SELECT host, status, records, attested_records, last_seen, last_quote, fresh, key_source, pending_boot_id,
    toBool(host IN (SELECT host FROM host_deadlines WHERE overdue)) AS overdue
FROM hosts
WHERE status != 'attested' OR overdue
ORDER BY indexOf(['broken', 'unattested', 'silent', 'attested', 'pending'], status), host
LIMIT {limit:UInt64}
