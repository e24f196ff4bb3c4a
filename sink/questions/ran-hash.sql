SELECT host, name, algorithm, uniqExact(boot_id) AS boots, min(time) AS first_seen, max(time) AS last_seen,
    toBool(max(attested)) AS attested
FROM measurements
WHERE digest = lower(substringIndex(trimBoth({hash:String}), ':', -1))
GROUP BY host, name, algorithm
ORDER BY host, name
LIMIT {limit:UInt64}
