SELECT target.attrs['cipher_string'] AS cipher_string, toUInt32OrNull(target.attrs['key_size']) AS key_size,
    uniqExact(host) AS hosts,
    uniqExact(host, id) AS devices,
    uniqExactIf((host, id), attested) AS attested_devices,
    uniqExactIf((host, id), attested AND certain) AS certain_devices,
    min(host) AS example_host
FROM (
    SELECT host, id, attested, certain, targets FROM devices
    WHERE present AND has(target_names, 'crypt') AND ({host:String} = '' OR host = {host:String})
)
ARRAY JOIN targets AS target
WHERE target.type = 'crypt'
GROUP BY cipher_string, key_size
ORDER BY devices DESC, cipher_string, key_size
LIMIT {limit:UInt64}
