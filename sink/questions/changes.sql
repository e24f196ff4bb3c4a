SELECT time, host, record, event, name, new_name, target_names, attested
FROM dm_events
WHERE time >= now() - toIntervalMinute({minutes:UInt32}) AND ({host:String} = '' OR host = {host:String})
ORDER BY time DESC, host, record DESC
LIMIT {limit:UInt64}
