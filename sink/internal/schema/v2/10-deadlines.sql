-- A host's deadline is when a processor must next judge it if it sends nothing. One that has
-- passed means that the host's status is out of date.

CREATE VIEW IF NOT EXISTS host_deadlines {{onCluster}} AS
SELECT host, boot_id, deadline, toBool(deadline <= now64(3)) AS overdue
FROM host_rows FINAL
WHERE toUnixTimestamp64Milli(deadline) != 0
COMMENT 'imaflow';
