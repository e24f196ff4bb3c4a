SELECT count() AS hosts, countIf(attested) AS attested_hosts, cmdline, min(host) AS example_host
FROM boots
WHERE current AND host IN (SELECT host FROM verdicts)
GROUP BY cmdline
ORDER BY hosts DESC, cmdline
LIMIT {limit:UInt64}
