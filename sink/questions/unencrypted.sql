-- A device needs every device beneath its targets that are not crypt. It needs '?' where the log
-- does not say what is there, and 'null' for the null cipher; no device has those numbers.
-- Each pass of the fold adds the devices whose needs are all met, so it climbs one layer.
-- Membership goes through arrayEnumerateDense because has() would be quadratic in a host's devices.
WITH
    (members, items) -> arrayMap(n -> n <= length(members),
        arraySlice(arrayEnumerateDense(arrayConcat(members, items)), length(members) + 1)) AS among,
    (items, members) -> arrayFilter((item, found) -> NOT found, items, among(members, items)) AS without,
    (eligible, uppers, lowers) -> arrayFold(
        (safe, pass) -> without(eligible, arrayDistinct(arrayFilter((upper, met) -> NOT met, uppers, among(safe, lowers)))),
        range(least(8, 1 + arrayCount(among(eligible, lowers)))), emptyArrayString()) AS encrypted
SELECT host, device.1 AS name, device.2 AS number, device.3 AS target_names, device.4 AS beneath,
    multiIf(logged_as_safe, 'unproven', has(beneath, '?'), 'unknown', 'missing') AS encryption,
    device.5 AS attested, device.6 AS certain
FROM (
    SELECT host,
        groupArray((name, concat(toString(major), ':', toString(minor)) AS number, arrayDistinct(target_names), needs, attested, certain)) AS listed,
        arrayMap(d -> d.2, listed) AS numbers,
        arrayFlatten(arrayMap(d -> arrayWithConstant(length(d.4), d.2), listed)) AS uppers,
        arrayFlatten(arrayMap(d -> d.4, listed)) AS lowers,
        encrypted(arrayDistinct(numbers), uppers, lowers) AS claimed,
        encrypted(without(arrayDistinct(numbers), groupUniqArrayIf(number, NOT (attested AND certain))), uppers, lowers) AS proven,
        arrayDistinct(arrayFilter((upper, met) -> NOT met, uppers, among(proven, lowers))) AS exposed,
        among(exposed, numbers) AS is_exposed,
        among(claimed, numbers) AS is_claimed
    FROM (
        SELECT host, name, major, minor, attested, certain, target_names,
            arrayDistinct(arrayConcat(if(complete, [], ['?']), arrayFlatten(arrayMap(t -> multiIf(
                t.type = 'crypt' AND position(t.attrs['cipher_string'], 'cipher_null') > 0, ['null'],
                t.type = 'crypt' AND t.attrs['cipher_string'] != '', [],
                t.truncated OR empty(t.data_devices), arrayPushBack(t.data_devices, '?'),
                t.data_devices), targets)))) AS needs
        FROM devices
        WHERE present AND (active_table_hash != '' OR num_targets > 0) AND ({host:String} = '' OR host = {host:String})
    )
    GROUP BY host
)
ARRAY JOIN listed AS device, is_exposed AS shown, is_claimed AS logged_as_safe
WHERE shown
ORDER BY host, name
LIMIT {limit:UInt64}
