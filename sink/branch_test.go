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
	const forged = " WHERE host = 'forked' AND name NOT IN (SELECT name FROM dm_events WHERE host = 'stays')"
	l.expect("1 0", "SELECT count() > 0, countIf(attested) FROM dm_events"+forged)
	l.expect("0", "SELECT countIf(attested) FROM devices"+forged)
	const history = "SELECT record, event, name, table_hash FROM dm_events WHERE attested AND host = {host:String} ORDER BY record"
	l.expect(l.text(history, "host=stays"), history, "host=forked")
}

// expectAlike compares a host's rows with those of the host "stays", before and after merges.
func (l *splitLog) expectAlike(hosts []string, queries ...string) {
	l.t.Helper()
	for range 2 {
		for _, sql := range queries {
			want := l.text(sql, "host=stays")
			if want == "" {
				l.t.Fatalf("no rows: %s", sql)
			}
			for _, host := range hosts {
				l.expect(want, sql, "host="+host)
			}
		}
		l.rows("SYSTEM START MERGES")
		for _, table := range []string{"event", "measurement", "device", "watermark"} {
			l.rows("OPTIMIZE TABLE " + table + "_rows FINAL")
		}
	}
}

func TestForgedRecordsOnAnotherPartitionLeaveDevicesAlone(t *testing.T) {
	c, other := fixture.Named("all-targets-6.12"), fixture.Named("lifecycle-6.12")
	l, end, unquoted := &splitLog{database: unmerged(t), capture: c}, int(c.Number(t, "runtime_measurements_count")), verify.Evidence{}
	l.send("stays", nil, 0, 1, l.records(c, 1, end), l.quote())

	forged := l.records(other, 2, int(other.Number(t, "runtime_measurements_count")))
	var hosts []string
	for _, split := range []int{1, 20, end - 3} {
		host := fmt.Sprint("forked-", split)
		state := l.send(host, nil, 0, 1, l.records(c, 1, split), unquoted)
		l.send(host, state, 5, split+1, forged, unquoted)
		state = l.send(host, state, 0, split+1, l.records(c, split+1, end), unquoted)
		l.send(host, state, 0, end+1, nil, l.quote())
		hosts = append(hosts, host)
	}
	l.expectAlike(hosts,
		"SELECT * EXCEPT (host, stream) FROM devices WHERE attested AND host = {host:String} ORDER BY id",
		"SELECT * EXCEPT (host, stream) FROM devices_latest WHERE attested AND host = {host:String} ORDER BY id")
}

func TestWhichBranchSpeaksForADevice(t *testing.T) {
	d := unmerged(t)
	var host string
	on := func(branch uint64) verify.Origin {
		o := origin(host, 1)
		o.Branch = branch
		return o
	}
	set := func(branch, record uint64, name string) { d.Device(device(on(branch), 1, record, name)) }
	save := func(branch, record, validBefore uint64, name string) {
		state := device(on(branch), 1, record, name)
		state.ValidBefore = validBefore
		d.Device(state)
	}
	attest := func(branch, record uint64) { d.attest(on(branch), 10, record) }
	check := func(devices, latest string) {
		t.Helper()
		d.hosts.Append(status(on(1), 1), nil)
		d.flush()
		for _, settings := range []string{"", " SETTINGS join_use_nulls = 1"} {
			d.expect(devices, "SELECT name, attested, pending FROM devices WHERE host = {h:String}"+settings, "h="+host)
			d.expect(latest, "SELECT name, attested FROM devices_latest WHERE host = {h:String}"+settings, "h="+host)
		}
	}

	host = "forged elsewhere"
	set(1, 5, "real")
	attest(1, 20)
	attest(2, 20)
	save(2, 5, 21, "real")
	set(2, 70, "forged")
	check("real true true", "forged false") // No quote has told the branches apart yet.
	attest(1, 21)
	check("real true false", "real true")
	save(1, 5, 25, "real")
	set(1, 25, "changed")
	attest(1, 30)
	check("changed true false", "changed true")

	host = "forged on the partition that the host left"
	save(1, 5, 21, "real")
	set(1, 70, "forged")
	attest(1, 20)
	attest(2, 30)
	check("real true true", "forged false")

	host = "changed, and then overwritten by a forgery"
	set(1, 5, "stale")
	set(2, 70, "forged")
	attest(1, 10)
	attest(2, 20)
	attest(3, 30)
	check("forged false false", "forged false")

	host = "changed after a move, and quoted late"
	set(1, 5, "stale")
	save(2, 5, 25, "stale")
	set(2, 50, "newest")
	attest(1, 20)
	attest(2, 30)
	check("newest false false", "newest false")

	host = "changed on a branch that the engine has forgotten"
	set(1, 5, "stale")
	save(2, 5, 21, "stale")
	set(2, 21, "changed")
	for branch := range uint64(35) {
		attest(1+branch, max(20, 19+branch))
	}
	check("stale true true", "changed false")
}

func TestAHostSentOnTwoPartitionsAtOnceShowsEachRowOnce(t *testing.T) {
	c := fixture.Named("all-targets-6.12")
	l, end, unquoted := &splitLog{database: unmerged(t), capture: c}, int(c.Number(t, "runtime_measurements_count")), verify.Evidence{}
	l.send("stays", nil, 0, 1, l.records(c, 1, end), l.quote())
	var hosts []string
	for i, evidence := range [][2]verify.Evidence{{l.quote(), l.quote()}, {unquoted, l.quote()}, {l.quote(), unquoted}} {
		twins, forks := fmt.Sprint("twins-", i), fmt.Sprint("forks-", i)
		state := l.send(forks, nil, 0, 1, l.records(c, 1, 20), unquoted)
		for partition := range int32(2) {
			l.send(twins, nil, partition, 1, l.records(c, 1, end), evidence[partition])
			l.send(forks, state, partition, 21, l.records(c, 21, end), evidence[partition])
		}
		hosts = append(hosts, twins, forks)
	}
	for partition := range int32(2) {
		l.send("unquoted", nil, partition, 1, l.records(c, 1, end), unquoted)
	}
	l.expect(fmt.Sprint(end-1), "SELECT count() FROM dm_events WHERE host = 'unquoted'")
	l.expect(fmt.Sprint(end-1), "SELECT count() FROM dm_events JOIN hosts USING (host, stream) WHERE host = 'twins-0'")
	const mine = " WHERE host = {host:String} ORDER BY ALL"
	l.expectAlike(hosts, "SELECT record, event, name, attested FROM dm_events"+mine, "SELECT record, target_index, attested FROM dm_targets"+mine,
		"SELECT record, digest, attested FROM measurements"+mine, "SELECT id, name, present FROM devices"+mine, "SELECT id, name FROM devices_latest"+mine)
}
