package sink

import (
	"fmt"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// splitLog sends parts of a capture's log, each from the checkpoint that it is given.
type splitLog struct {
	*database
	capture fixture.Capture
	offset  int64
}

func (l *splitLog) records(c fixture.Capture, first, last int) []byte {
	log := c.Log(l.t)
	var parsed decode.Batch
	must(l.t, parsed.Unmarshal(log))
	ends := []int{0}
	for _, record := range parsed.Records {
		ends = append(ends, record.End)
	}
	return log[ends[first-1]:ends[last]]
}

func (l *splitLog) quote() verify.Evidence {
	c, quotes := l.capture, l.capture.Quotes(l.t)
	q := quotes[len(quotes)-1]
	values, err := verify.ParsePCRValues(c.Read(l.t, q.PCRsJSON))
	must(l.t, err)
	return verify.Evidence{Quote: c.Read(l.t, q.Message), Signature: c.Read(l.t, q.Signature), PCRValues: values}
}

func (l *splitLog) send(id string, checkpoint []byte, partition int32, first int, records []byte, evidence verify.Evidence) []byte {
	key, err := verify.ParseKey(l.capture.Read(l.t, "ak.pem"))
	must(l.t, err)
	host := verify.NewHost(id)
	if checkpoint != nil {
		host, err = verify.RestoreHost(id, checkpoint)
		must(l.t, err)
	}
	l.offset++
	batches := []verify.Batch{{
		Host: host, BootID: "boot", Time: started, FirstRecord: uint64(first), Records: records, Key: key, Evidence: evidence,
		HasPosition: true, Position: verify.Position{Partition: partition, Offset: l.offset},
	}}
	verify.NewEngine(verify.Config{Measurements: true}).Round(batches, l)
	must(l.t, batches[0].Err)
	l.Checkpoint(host)
	l.flush()
	return host.AppendCheckpoint(nil)
}

func TestAHostOnSeveralPartitions(t *testing.T) {
	c, other := fixture.Named("all-targets-6.12"), fixture.Named("lifecycle-6.12")
	l, end, unquoted := &splitLog{database: unmerged(t), capture: c}, int(c.Number(t, "runtime_measurements_count")), verify.Evidence{}

	for id, partitions := range map[string][4]int32{"stays": {0, 0, 0, 0}, "moves": {0, 1, 0, 2}} {
		state := l.send(id, nil, partitions[0], 1, l.records(c, 1, 20), unquoted)
		state = l.send(id, state, partitions[1], 21, l.records(c, 21, 41), unquoted)
		state = l.send(id, state, partitions[2], 42, l.records(c, 42, end), unquoted)
		l.send(id, state, partitions[3], end+1, nil, l.quote())
	}
	for _, view := range []string{"dm_events", "devices", "measurements"} {
		sql := "SELECT * EXCEPT (host, stream) FROM " + view + " WHERE host = {host:String} ORDER BY record, name"
		l.expect(l.text(sql, "host=stays"), sql, "host=moves")
	}
	l.expect(l.text("SELECT count() FROM anomalies WHERE host = 'stays' AND attested"), "SELECT count() FROM anomalies WHERE host = 'moves' AND attested")
	l.expect(fmt.Sprint(end-1), "SELECT count() FROM dm_events WHERE host = 'moves' AND attested")

	// Two workers go on from one checkpoint: one with the host's records, the other with forged ones.
	state := l.send("forked", nil, 0, 1, l.records(c, 1, 20), unquoted)
	l.send("forked", state, 0, 21, l.records(c, 21, end), l.quote())
	l.send("forked", state, 5, 21, l.records(other, 2, 60), unquoted)
	for _, view := range []string{"dm_events", "devices"} {
		const forged = " WHERE host = 'forked' AND name NOT IN (SELECT name FROM dm_events WHERE host = 'stays')"
		l.expect("1 0", "SELECT count() > 0, countIf(attested) FROM "+view+forged)
	}
	const history = "SELECT record, event, name, table_hash FROM dm_events WHERE attested AND host = {host:String} ORDER BY record"
	l.expect(l.text(history, "host=stays"), history, "host=forked")
}
