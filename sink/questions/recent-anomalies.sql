WITH ['info', 'warning', 'high', 'critical'] AS ranks
SELECT time, host, severity, kind, device, record, attested, message
FROM anomalies
WHERE time >= now() - toIntervalMinute({minutes:UInt32})
    AND indexOf(ranks, severity) >= toUInt8(CAST({severity:String} AS Enum8('info' = 1, 'warning' = 2, 'high' = 3, 'critical' = 4)))
    AND ({host:String} = '' OR host = {host:String})
ORDER BY time DESC, host, record DESC, id
LIMIT {limit:UInt64}
