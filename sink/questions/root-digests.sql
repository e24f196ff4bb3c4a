SELECT name, root_digest, hosts, attested_hosts, certain_hosts,
    toBool(hosts < {ratio:Float64} * max(hosts) OVER (PARTITION BY name)) AS outlier,
    example_host
FROM (
    SELECT name, root_digest,
        uniqExact(host) AS hosts,
        uniqExactIf(host, attested) AS attested_hosts,
        uniqExactIf(host, attested AND certain) AS certain_hosts,
        min(host) AS example_host
    FROM (SELECT host, name, attested, certain, target_names, target_root_digests FROM present_devices WHERE present AND has(target_names, 'verity'))
    ARRAY JOIN target_names AS type, target_root_digests AS root_digest
    WHERE type = 'verity'
    GROUP BY name, root_digest
)
ORDER BY name, hosts DESC, root_digest
LIMIT {limit:UInt64}
