SELECT uniqExact(host) AS hosts, uniqExactIf(host, current) AS hosts_now, min(name) AS path,
    concat(algorithm, ':', digest) AS file_digest, arraySort(groupUniqArray(reason)) AS reasons,
    min(time) AS first_seen, min(host) AS example_host
FROM file_failures
WHERE NOT cleared AND reason != 'violation' AND ({host:String} = '' OR host = {host:String})
GROUP BY algorithm, digest
ORDER BY hosts DESC, hosts_now DESC, path, file_digest
LIMIT {limit:UInt64}
