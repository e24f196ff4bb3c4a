-- Two workers can follow one host at once, each with the records of its own partition. Their rows
-- carry different branches, and different streams too if each began at record 1. These views
-- choose between such rows, and read little more than before where a host has only one branch.
--
-- `fork` is a device row's branch, or 0 for a stream's first. It is part of the key, so that a
-- forged row cannot replace a real one. `log` is a hash of a watermark's host, boot and generation.

ALTER TABLE device_rows {{onCluster}} ADD COLUMN IF NOT EXISTS fork UInt64, MODIFY ORDER BY (saved, host, stream, id, fork);

ALTER TABLE watermark_rows {{onCluster}} ADD COLUMN IF NOT EXISTS log UInt64;

CREATE OR REPLACE VIEW devices {{onCluster}} AS
{{block "devicesByBranch" .}}{{template "devices"}}
{{template "chosen"}}
WHERE NOT d.merged AND if(ifNull(c.forked, false), d.saved = c.shown_saved AND d.fork = c.shown_fork, {{template "stands"}}){{end}}
COMMENT 'imaflow';

CREATE OR REPLACE VIEW devices_latest {{onCluster}} AS
{{template "devices_latest"}}
{{template "chosen"}}
WHERE NOT d.saved AND NOT d.merged AND (NOT ifNull(c.forked, false) OR d.fork = c.newest_fork)
COMMENT 'imaflow';

{{$event := "event, name, uuid, new_name, new_uuid, major, minor, hash, inactive_hash, payload, sectors, digest_ok, toString(lines)"}}
CREATE OR REPLACE VIEW dm_events {{onCluster}} AS
{{template "dm_events"}}
{{template "once" (list "e" "event_rows" $event)}}
COMMENT 'imaflow';

CREATE OR REPLACE VIEW dm_targets {{onCluster}} AS
{{template "dm_targets"}}
{{template "once" (list "t" "event_rows" $event)}}
COMMENT 'imaflow';

CREATE OR REPLACE VIEW measurements {{onCluster}} AS
{{template "measurements"}}
{{template "once" (list "m" "measurement_rows" "template, algorithm, name, sum, buffer, has_signature, violation, digest_ok")}}
COMMENT 'imaflow';

-- "chosen" picks one row for each device of a stream that has forked.
--
-- A branch is left behind once a quote attests another one further. What it holds past its own
-- watermark is then not the host's log, so it speaks for a device only up to that watermark.
-- Each branch offers its saved row while that stands, or else its latest, and the offer that
-- reaches furthest wins. The engine stops attesting a host's own branches past 32, so among more
-- than that none counts as left behind.
{{define "chosen" -}}
LEFT JOIN (
    SELECT host, stream, id, true AS forked,
        argMax(offers_saved, (shown_reach, proven, reached, NOT sure, branch)) AS shown_saved,
        argMax(offered_fork, (shown_reach, proven, reached, NOT sure, branch)) AS shown_fork,
        argMaxIf(latest_fork, (latest_reach, latest_record <= reached, reached, NOT sure, branch), latest_record > 0) AS newest_fork
    FROM (
        SELECT r.host AS host, r.stream AS stream, r.id AS id, r.branch AS branch,
            max(ifNull(b.attested_to, 0)) AS reached,
            max(ifNull(s.branches, 0) <= 32 AND ifNull(b.attested_to, 0) < ifNull(s.furthest, 0)) AS behind,
            max(r.saved) AS offers_saved,
            argMax(r.fork, (r.saved, r.version)) AS offered_fork,
            argMax(r.certain, (r.saved, r.version)) AS sure,
            argMax(r.fork, (NOT r.saved, r.version)) AS latest_fork,
            maxIf(r.record, NOT r.saved) AS latest_record,
            multiIf(NOT behind, latest_record, offers_saved, maxIf(r.record, r.saved), least(latest_record, reached)) AS latest_reach,
            if(offers_saved AND NOT behind, bitNot(toUInt64(0)), latest_reach) AS shown_reach,
            NOT offers_saved AND latest_record <= reached AS proven
        FROM (
            SELECT host, stream, id, branch, fork, saved, version, record, pcr, certain FROM device_rows FINAL
            WHERE host IN {{template "forkedHosts"}}
        ) AS r
        LEFT JOIN (
            SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows
            WHERE host IN {{template "forkedHosts"}} GROUP BY host, branch, pcr
        ) AS b ON r.host = b.host AND r.branch = b.branch AND r.pcr = b.pcr
        LEFT JOIN (
            SELECT host, stream, pcr, max(record) AS furthest, uniqExact(branch) AS branches FROM watermark_rows
            WHERE host IN {{template "forkedHosts"}} AND record > 0 GROUP BY host, stream, pcr
        ) AS s ON r.host = s.host AND r.stream = s.stream AND r.pcr = s.pcr
        WHERE NOT r.saved OR r.version > ifNull(b.attested_to, 0)
        GROUP BY r.host, r.stream, r.id, r.branch
    )
    GROUP BY host, stream, id
) AS c ON d.host = c.host AND d.stream = c.stream AND d.id = c.id
{{- end}}

{{define "forkedHosts"}}(SELECT host FROM device_rows WHERE fork != 0){{end}}

-- "once" hides all but one of the rows that give the same record the same content. It takes the
-- outer alias, the table, and the columns of content. It keeps an attested copy before any other,
-- and then the one in the host's current stream.
{{define "once" -}}
LEFT JOIN (
    SELECT host AS repeat_host, record AS repeat_record, arrayJoin(arrayPopFront(arraySort(groupArray(rank)))).3 AS repeat_branch
    FROM (
        SELECT x.host AS host, boot_id, generation, x.record AS record, x.pcr AS pcr, content,
            (x.record > ifNull(b.attested_to, 0), x.stream != ifNull(h.stream, 0), x.branch) AS rank
        FROM (
            SELECT host, stream, branch, boot_id, generation, record, pcr, sipHash128({{index . 2}}) AS content
            FROM {{index . 1}} FINAL WHERE host IN {{template "overlappingHosts" index . 1}}
        ) AS x
        LEFT JOIN (
            SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows
            WHERE host IN {{template "branchedHosts"}} GROUP BY host, branch, pcr
        ) AS b ON x.host = b.host AND x.branch = b.branch AND x.pcr = b.pcr
        LEFT JOIN (SELECT host, stream FROM host_rows FINAL WHERE host IN {{template "branchedHosts"}}) AS h ON x.host = h.host
    )
    GROUP BY host, boot_id, generation, record, pcr, content
) AS r ON {{index . 0}}.host = r.repeat_host AND {{index . 0}}.branch = r.repeat_branch AND {{index . 0}}.record = r.repeat_record
WHERE ifNull(r.repeat_record, 0) = 0
{{- end}}

{{define "branchedHosts" -}}
(SELECT host FROM watermark_rows WHERE log IN (SELECT log FROM watermark_rows WHERE log != 0 GROUP BY log HAVING min(branch) != max(branch)))
{{- end}}

-- A host that merely moved to another partition has branches that follow one another.
{{define "overlappingHosts" -}}
(
    SELECT host FROM (
        SELECT host, boot_id, generation, min(record) AS first, max(record) AS last FROM {{.}}
        WHERE host IN {{template "branchedHosts"}} GROUP BY host, boot_id, generation, branch
    )
    GROUP BY host, boot_id, generation
    HAVING arrayExists((next, previous) -> next <= previous, arrayPopFront(arraySort(groupArray(first))), arrayPopBack(arraySort(groupArray(last))))
)
{{- end}}
