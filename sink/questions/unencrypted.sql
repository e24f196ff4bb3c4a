-- A device needs every device beneath its targets that are not crypt. It needs '?' where the log
-- does not say what is there, and 'null' for the null cipher; no device has those numbers.
-- Every device with a need starts out exposed. Each pass of the fold keeps those with a need that
-- is not eligible or is still exposed, so it climbs one layer.
-- Membership goes through arrayEnumerateDense because has() would be quadratic in a host's devices,
-- and compares hashes because that is quicker than text. Members must be distinct.
-- Older servers know a named lambda only in the SELECT that defines it.
SELECT host, name, number, arrayDistinct(types) AS target_names, beneath,
    multiIf(NOT exposed_as_logged, 'unproven', has(beneath, '?'), 'unknown', 'missing') AS encryption,
    attested, certain
FROM (
    WITH
        (members, items) -> arrayMap(n -> n <= length(members),
            arraySlice(arrayEnumerateDense(arrayConcat(members, items)), length(members) + 1)) AS among,
        (items, members) -> arrayFilter((item, found) -> NOT found, items, among(members, items)) AS without,
        (eligible, uppers, lowers, passes) -> arrayFold(
            (still, pass) -> arrayDistinct(arrayFilter((upper, met) -> NOT met, uppers, among(without(eligible, still), lowers))),
            range(passes), arrayDistinct(uppers)) AS exposed,
        without(nodes, doubted) AS proven,
        least(8, 1 + arrayCount(among(arrayDistinct(listed_nodes), lowers))) AS layers
    SELECT host, listed,
        among(exposed(proven, uppers, lowers, layers), listed_nodes) AS are_exposed,
        among(exposed(nodes, uppers, lowers, if(length(proven) < length(nodes), layers, 0)), listed_nodes) AS are_exposed_as_logged
    FROM (
        SELECT host,
            groupArrayIf((name, number, target_names, needs, attested, certain), notEmpty(needs)) AS listed,
            groupArrayIf(node, notEmpty(needs)) AS listed_nodes,
            arrayDistinct(groupArray(node)) AS nodes,
            arrayDistinct(groupArrayIf(node, NOT (attested AND certain))) AS doubted,
            groupArrayArray(arrayWithConstant(length(needs), node)) AS uppers,
            groupArrayArray(arrayMap(need -> sipHash64(need), needs)) AS lowers
        FROM (
            SELECT host, name, attested, certain, target_names,
                concat(toString(major), ':', toString(minor)) AS number, sipHash64(number) AS node,
                arrayDistinct(arrayConcat(if(complete, [], ['?']), arrayFlatten(arrayMap((type, cipher, cut, data) -> multiIf(
                    type = 'crypt' AND position(cipher, 'cipher_null') > 0, ['null'],
                    type = 'crypt' AND cipher != '', [],
                    cut OR empty(data), arrayPushBack(data, '?'),
                    data), target_names, target_cipher_strings, target_truncated, target_data_devices)))) AS needs
            FROM present_devices
            WHERE present AND (num_targets > 0 OR active_table_hash != '') AND ({host:String} = '' OR host = {host:String})
        )
        GROUP BY host
    )
)
ARRAY JOIN listed.1 AS name, listed.2 AS number, listed.3 AS types, listed.4 AS beneath, listed.5 AS attested, listed.6 AS certain,
    are_exposed AS shown, are_exposed_as_logged AS exposed_as_logged
WHERE shown
ORDER BY host, name
LIMIT {limit:UInt64}
