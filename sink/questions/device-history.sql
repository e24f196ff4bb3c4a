-- The kernel can log a stale name after a rename, so the device is followed by name and by uuid.
WITH mine AS (SELECT * FROM dm_events WHERE host = {host:String})
SELECT * FROM (
    SELECT time, boot_id, generation, record, event, name, new_name, target_names, table_hash, attested
    FROM mine
    WHERE name = {name:String} OR new_name = {name:String}
        OR (uuid != '' AND uuid IN (SELECT uuid FROM mine WHERE name = {name:String} OR new_name = {name:String}))
    ORDER BY time DESC, boot_id DESC, generation DESC, record DESC
    LIMIT {limit:UInt64}
)
ORDER BY time, boot_id, generation, record
