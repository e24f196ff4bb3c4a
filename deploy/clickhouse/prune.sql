-- Frees what past boots leave behind once their history has expired. Only `boots` changes: it loses them too.
-- Run now and then in imaflow's database, as an administrator.
--
-- A stream is past when its host is attested on another, has no boot waiting for a quote, and
-- no row of history refers to it. The week's margin covers a flush that is under way.
-- Each table has a NOT IN of its own, since a UNION leaves the mutation stuck before ClickHouse 26.7.

DELETE FROM device_rows
WHERE (host, stream) IN (SELECT host, stream FROM device_rows GROUP BY host, stream HAVING max(stored) < now() - INTERVAL 7 DAY)
    AND host IN (SELECT host FROM hosts WHERE status = 'attested' AND pending_boot_id = '')
    AND (host, stream) NOT IN (SELECT host, stream FROM hosts)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM event_rows)
SETTINGS allow_nondeterministic_mutations = 1;

DELETE FROM boot_rows
WHERE stored < now() - INTERVAL 7 DAY
    AND host IN (SELECT host FROM hosts WHERE status = 'attested' AND pending_boot_id = '')
    AND (host, stream) NOT IN (SELECT host, stream FROM hosts)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM event_rows)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM measurement_rows)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM anomaly_rows)
SETTINGS allow_nondeterministic_mutations = 1;

DELETE FROM watermark_rows
WHERE stored < now() - INTERVAL 7 DAY
    AND host IN (SELECT host FROM hosts WHERE status = 'attested' AND pending_boot_id = '')
    AND (host, stream) NOT IN (SELECT host, stream FROM hosts)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM device_rows)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM event_rows)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM measurement_rows)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM file_failure_rows)
    AND (host, stream) NOT IN (SELECT DISTINCT host, stream FROM anomaly_rows)
SETTINGS allow_nondeterministic_mutations = 1;
