SELECT DISTINCT host, name, root_digest, hosts, usual_digest, usual_hosts, attested, certain
FROM (
    SELECT name, root_digest, hosts, holders, are_attested, are_certain,
        first_value(root_digest) OVER by_name AS usual_digest,
        first_value(hosts) OVER by_name AS usual_hosts
    FROM (
        SELECT name, root_digest, uniqExact(host) AS hosts,
            groupArray(host) AS holders, groupArray(attested) AS are_attested, groupArray(certain) AS are_certain
        FROM (SELECT host, name, attested, certain, target_names, target_root_digests FROM present_devices WHERE present AND has(target_names, 'verity'))
        ARRAY JOIN target_names AS type, target_root_digests AS root_digest
        WHERE type = 'verity'
        GROUP BY name, root_digest
    )
    WINDOW by_name AS (PARTITION BY name ORDER BY hosts DESC, root_digest)
    QUALIFY hosts < {ratio:Float64} * usual_hosts
)
ARRAY JOIN holders AS host, are_attested AS attested, are_certain AS certain
ORDER BY hosts, name, host, root_digest
LIMIT {limit:UInt64}
