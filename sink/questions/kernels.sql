SELECT count() AS hosts, countIf(attested) AS attested_hosts, kernel, initrds, min(host) AS example_host
FROM boots
WHERE current AND host IN (SELECT host FROM verdicts)
GROUP BY kernel, initrds
ORDER BY hosts DESC, kernel, initrds
LIMIT {limit:UInt64}
