-- A host is left out only if a quote proves that Secure Boot is on.
SELECT v.host AS host,
    multiIf(NOT ifNull(b.known, false), 'no firmware log', NOT ifNull(b.secure_boot, false), 'off', 'not attested') AS state,
    v.verdict AS verdict
FROM verdicts AS v
LEFT JOIN (SELECT host, true AS known, secure_boot, attested FROM boots WHERE current) AS b ON v.host = b.host
WHERE NOT (ifNull(b.secure_boot, false) AND ifNull(b.attested, false))
ORDER BY indexOf(['off', 'not attested', 'no firmware log'], state), host
LIMIT {limit:UInt64}
