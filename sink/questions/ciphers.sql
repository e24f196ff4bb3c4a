SELECT cipher_string, key_size, count() AS hosts,
    sum(on_host) AS devices, sum(attested_on_host) AS attested_devices, sum(certain_on_host) AS certain_devices,
    min(host) AS example_host
FROM (
    SELECT host, cipher AS cipher_string, size AS key_size,
        count() AS on_host, countIf(attested) AS attested_on_host, countIf(attested AND certain) AS certain_on_host
    FROM (
        SELECT host, attested, certain, target_names, target_cipher_strings, target_key_sizes FROM present_devices
        WHERE present AND has(target_names, 'crypt') AND ({host:String} = '' OR host = {host:String})
    )
    ARRAY JOIN target_names AS type, target_cipher_strings AS cipher, target_key_sizes AS size,
        arrayEnumerateUniq(target_names, target_cipher_strings, target_key_sizes) AS nth
    WHERE type = 'crypt' AND nth = 1
    GROUP BY host, cipher_string, key_size
)
GROUP BY cipher_string, key_size
ORDER BY devices DESC, cipher_string, key_size
LIMIT {limit:UInt64}
