package sink

import (
	"context"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/verify"
)

// VerdictStore is a Store that lets a processor keep the verdicts of all its hosts current,
// whether or not they are in memory. Its buffers are RenewalBuffers.
type VerdictStore interface {
	// KeepsVerdicts is false if the schema or the grants for them are lacking. Of the other methods
	// only PastAnomalies may then be used.
	KeepsVerdicts() bool
	// Judgements calls each for the hosts of these partitions, or for all hosts if they are nil.
	// It may give a host twice. The judgement is valid only during the call.
	Judgements(ctx context.Context, partitions []int32, each func(*Judgement)) error
	// MarkOutdated ends the trust in these hosts until each has a verdict of a higher version.
	MarkOutdated(ctx context.Context, judgements []Judgement) error
	// CountVerdicts returns how many hosts of these partitions have each verdict now.
	CountVerdicts(ctx context.Context, partitions []int32) (map[verify.Trust]uint64, error)
	// PastAnomalies returns by host the stored anomalies of the hosts' present boots, as
	// verify.Engine.Adopt needs them. Of a flood it gives a sample of each kind and severity.
	PastAnomalies(ctx context.Context, hosts []string) (map[string][]verify.Anomaly, error)
}

// A Judgement says what a host's stored verdict rests on.
type Judgement struct {
	Host      string
	Partition int32
	// Version is the highest of the host's row and its verdict, and Basis is the verdict's.
	Version, Basis uint64
	// Trusted means that readers may be taking the host for trusted.
	Trusted bool
	// Unsound means that the verdict is missing, marked as outdated or not that of the host's row,
	// or that one of its waivers has ended.
	Unsound bool
}

var _ VerdictStore = (*ClickHouse)(nil)

// KeepsVerdicts implements VerdictStore.
func (c *ClickHouse) KeepsVerdicts() bool {
	for _, table := range []string{"verdict_rows", "outdated_rows"} {
		if !c.access.CanRead(table) || !c.access.CanWrite(table) {
			return false
		}
	}
	return c.access.CanRead("action_rows")
}

const judgements = `SELECT h.host AS host, kafka_partition,
	greatest(h.version, ifNull(v.version, 0)) AS newest, ifNull(v.basis, 0) AS judged_under,
	toBool(ifNull(v.trusted AND NOT marked AND greatest(h.valid_until, v.valid_until) > now64(3), 0)) AS shown_trusted,
	toBool(ifNull(h.verdict_digest = 0 OR v.digest != h.verdict_digest OR v.lapsed OR (v.version <= ifNull(o.outdated_to, 0) AS marked), 1)) AS unsound
FROM host_rows AS h FINAL
LEFT JOIN (
	SELECT host, version, digest, basis, valid_until, verdict = 'trusted' AS trusted,
		arrayExists(until -> toUnixTimestamp64Milli(until) > 0 AND until <= now64(3), unresolved.waived_until) AS lapsed
	FROM verdict_rows FINAL
) AS v ON h.host = v.host
LEFT JOIN (SELECT host, max(version) AS outdated_to FROM outdated_rows GROUP BY host) AS o ON h.host = o.host`

// Judgements implements VerdictStore.
func (c *ClickHouse) Judgements(ctx context.Context, partitions []int32, each func(*Judgement)) error {
	var (
		host             proto.ColStr
		partition        proto.ColInt32
		version, basis   proto.ColUInt64
		trusted, unsound proto.ColBool
		j                Judgement
	)
	query := ch.Query{
		Body: judgements,
		Result: proto.Results{
			{Name: "host", Data: &host}, {Name: "kafka_partition", Data: &partition}, {Name: "newest", Data: &version},
			{Name: "judged_under", Data: &basis}, {Name: "shown_trusted", Data: &trusted}, {Name: "unsound", Data: &unsound},
		},
		OnResult: func(context.Context, proto.Block) error {
			for i := range version {
				j = Judgement{host.Row(i), partition[i], version[i], basis[i], trusted[i], unsound[i]}
				each(&j)
			}
			return nil
		},
	}
	if partitions != nil {
		query.Body += " WHERE has([" + sqlList(partitions) + "], kafka_partition)"
	}
	return c.with(ctx, "list verdicts", func(conn *native.Conn) error { return conn.Do(ctx, query) })
}

// MarkOutdated implements VerdictStore.
func (c *ClickHouse) MarkOutdated(ctx context.Context, judgements []Judgement) error {
	if len(judgements) == 0 {
		return nil
	}
	var (
		host    proto.ColStr
		version proto.ColUInt64
	)
	for i := range judgements {
		host.Append(judgements[i].Host)
		version.Append(judgements[i].Version)
	}
	input := proto.Input{{Name: "host", Data: &host}, {Name: "version", Data: &version}}
	return c.with(ctx, "mark verdicts as outdated", func(conn *native.Conn) error {
		return conn.Do(ctx, ch.Query{Body: input.Into("outdated_rows"), Input: input})
	})
}

// CountVerdicts implements VerdictStore.
func (c *ClickHouse) CountVerdicts(ctx context.Context, partitions []int32) (map[verify.Trust]uint64, error) {
	return countBy[verify.Trust](ctx, c, "count verdicts", "SELECT verdict AS name, count() AS hosts FROM verdicts WHERE host IN "+
		"(SELECT host FROM host_rows FINAL WHERE has(["+sqlList(partitions)+"], kafka_partition)) GROUP BY name")
}

// countBy runs a query whose columns are name and hosts.
func countBy[Name ~string](ctx context.Context, c *ClickHouse, what, sql string) (map[Name]uint64, error) {
	var (
		name  proto.ColStr
		hosts proto.ColUInt64
	)
	counts := map[Name]uint64{}
	query := ch.Query{
		Body:   sql,
		Result: proto.Results{{Name: "name", Data: &name}, {Name: "hosts", Data: &hosts}},
		OnResult: func(context.Context, proto.Block) error {
			for i, n := range hosts {
				counts[Name(name.Row(i))] = n
			}
			return nil
		},
	}
	return counts, c.with(ctx, what, func(conn *native.Conn) error { return conn.Do(ctx, query) })
}

// pastAnomalies reads only what schema version 1 has.
const pastAnomalies = `SELECT * FROM (
	SELECT a.host AS host, id, boot_id, a.stream AS stream, a.record AS record, a.pcr AS pcr, toUnixTimestamp64Milli(time) AS millis,
		CAST(kind AS String) AS kind_name, CAST(severity AS String) AS severity_name, message, device,
		toBool(proven OR a.stream != 0 AND a.record != 0 AND a.record <= ifNull(w.attested_to, 0)) AS covered, detail_keys, detail_values
	FROM (
		SELECT * FROM anomaly_rows WHERE host IN wanted AND (host, boot_id) IN
			(SELECT host, arrayJoin([boot_id, pending_boot_id]) FROM host_rows FINAL WHERE host IN wanted)
	) AS a
	LEFT JOIN (SELECT host, branch, pcr, max(record) AS attested_to FROM watermark_rows WHERE host IN wanted GROUP BY host, branch, pcr) AS w
		ON a.host = w.host AND a.branch = w.branch AND a.pcr = w.pcr
	ORDER BY millis DESC, id, stream LIMIT 16 BY host, boot_id, kind_name, severity_name, covered, device
) ORDER BY millis DESC, id, stream LIMIT 256 BY host, boot_id, kind_name, severity_name, covered`

// PastAnomalies implements VerdictStore.
func (c *ClickHouse) PastAnomalies(ctx context.Context, hosts []string) (map[string][]verify.Anomaly, error) {
	var (
		wanted, host, id, bootID, kind, severity, message, device proto.ColStr
		stream, record                                            proto.ColUInt64
		pcr                                                       proto.ColUInt32
		millis                                                    proto.ColInt64
		covered                                                   proto.ColBool
	)
	keys, values := new(proto.ColStr).Array(), new(proto.ColStr).Array()
	wanted.AppendArr(hosts)
	found := map[string][]verify.Anomaly{}
	query := ch.Query{
		Body: pastAnomalies, ExternalTable: "wanted", ExternalData: []proto.InputColumn{{Name: "host", Data: &wanted}},
		Result: proto.Results{
			{Name: "host", Data: &host}, {Name: "id", Data: &id}, {Name: "boot_id", Data: &bootID}, {Name: "stream", Data: &stream},
			{Name: "record", Data: &record}, {Name: "pcr", Data: &pcr}, {Name: "millis", Data: &millis}, {Name: "kind_name", Data: &kind},
			{Name: "severity_name", Data: &severity}, {Name: "message", Data: &message}, {Name: "device", Data: &device},
			{Name: "covered", Data: &covered}, {Name: "detail_keys", Data: keys}, {Name: "detail_values", Data: values},
		},
		OnResult: func(context.Context, proto.Block) error {
			for i := range record {
				a := verify.Anomaly{
					Host: host.Row(i), ID: id.Row(i), BootID: bootID.Row(i), Stream: stream[i], Record: record[i], PCR: pcr[i],
					Time: time.UnixMilli(millis[i]).UTC(), Kind: kind.Row(i), Severity: verify.Severity(severity.Row(i)),
					Message: message.Row(i), Device: device.Row(i), Attested: covered[i], Details: map[string]string{},
				}
				texts := values.Row(i)
				for at, key := range keys.Row(i) {
					a.Details[key] = texts[at]
				}
				found[a.Host] = append(found[a.Host], a)
			}
			return nil
		},
	}
	return found, c.with(ctx, "read past anomalies", func(conn *native.Conn) error {
		if err := c.catchUp(ctx, conn, "anomaly_rows"); err != nil {
			return err
		}
		return conn.Do(ctx, query)
	})
}
