SELECT holder.1 AS host, name, root_digest, hosts, usual_digest, usual_hosts, holder.2 AS attested, holder.3 AS certain
FROM (
    SELECT name, root_digest, hosts, holders,
        first_value(root_digest) OVER by_name AS usual_digest,
        first_value(hosts) OVER by_name AS usual_hosts
    FROM (
        SELECT name, target.attrs['root_digest'] AS root_digest, uniqExact(host) AS hosts,
            groupUniqArray((host, attested, certain)) AS holders
        FROM (SELECT host, name, attested, certain, targets FROM devices WHERE present AND has(target_names, 'verity'))
        ARRAY JOIN targets AS target
        WHERE target.type = 'verity'
        GROUP BY name, root_digest
    )
    WINDOW by_name AS (PARTITION BY name ORDER BY hosts DESC, root_digest)
)
ARRAY JOIN if(hosts < {ratio:Float64} * usual_hosts, holders, []) AS holder
ORDER BY hosts, name, host, root_digest
LIMIT {limit:UInt64}
