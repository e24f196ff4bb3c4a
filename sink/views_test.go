package sink

import (
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify"
)

var views = []string{"dm_events", "dm_targets", "measurements", "anomalies", "devices", "devices_latest", "hosts"}

// unmerged stops background merges, so that the views alone must collapse repeats.
func unmerged(t *testing.T) *database {
	d := newDatabase(t)
	d.rows("SYSTEM STOP MERGES")
	return d
}

func TestOnlyARowsOwnWatermarkAttestsIt(t *testing.T) {
	d := unmerged(t)
	a := origin("a", 1)
	for _, watermark := range []uint64{3, 1} { // A stale processor writes a lower one later.
		for _, e := range []*verify.Event{
			load(a, 1, 10, "covered"), load(a, 2, 23, "other-pcr"), load(a, 3, 10, "last"), load(a, 4, 10, "after"),
			load(origin("a", 2), 1, 10, "other-stream"), load(origin("b", 1), 1, 10, "other-host"),
		} {
			e.DM.Targets = []decode.Target{linear("7:0")}
			name := e.DM.Device.Name
			d.Event(e)
			d.Measurement(&verify.Measurement{Origin: e.Origin, Record: e.Record, PCR: e.PCR, Content: &decode.Content{Name: name}})
			d.Anomaly(&verify.Anomaly{ID: string(name), Device: string(name), Host: e.Host, Stream: e.Stream, Branch: e.Branch, Record: e.Record, PCR: e.PCR})
		}
		d.attest(a, 10, watermark)
		d.flush()
	}
	const want = "covered true | last true | after false | other-host false | other-pcr false | other-stream false"
	for view, name := range map[string]string{"dm_events": "name", "dm_targets": "name", "measurements": "name", "anomalies": "device"} {
		sql := "SELECT " + name + ", attested FROM " + view + " ORDER BY 2 DESC, 1"
		d.expect(want, sql)
		d.expect(want, sql+" SETTINGS join_use_nulls = 1")
	}

	d.Measurement(&verify.Measurement{Origin: a, Record: 5, PCR: 10, Violation: true})
	d.Anomaly(&verify.Anomaly{ID: "no-stream", Host: "a", Record: 1, PCR: 10})
	d.Anomaly(&verify.Anomaly{ID: "proven", Host: "a", Attested: true, Details: map[string]string{"rule": "r", "found": "f"}})
	d.attest(a, 10, 9)
	d.flush()
	d.expect("false", "SELECT attested FROM measurements WHERE violation")
	d.expect(`no-stream false {} | proven true {"found":"f","rule":"r"}`, "SELECT id, attested, details FROM anomalies WHERE device = '' ORDER BY id")
}

func TestUnattestedEventsLeaveAttestedDevicesAlone(t *testing.T) {
	d := unmerged(t)
	a := origin("a", 1)
	check := func(devices, latest string) {
		t.Helper()
		d.flush()
		for _, settings := range []string{"", " SETTINGS join_use_nulls = 1"} {
			d.expect(devices, "SELECT name, target_name, attested, certain, pending FROM devices"+settings)
			d.expect(latest, "SELECT name, target_name, attested, certain FROM devices_latest"+settings)
		}
	}
	encrypted := device(a, 1, 3, "data", crypt("aes-xts-plain64"))
	d.Device(encrypted)
	d.hosts.Append(status(a, 1), nil)
	check("data crypt false true false", "data crypt false true")

	d.attest(a, 10, 3)
	check("data crypt true true false", "data crypt true true")

	saved := *encrypted
	saved.ValidBefore = 4
	d.Device(&saved)
	d.Device(device(a, 1, 5, "data", linear("7:0")))
	check("data crypt true false true", "data linear false true")

	d.Device(encrypted) // A stale processor's.
	check("data crypt true false true", "data linear false true")

	// Record 4 is attested now, so the saved state is known to be past.
	d.attest(a, 10, 4)
	check("data linear false true false", "data linear false true")

	d.attest(a, 10, 5)
	check("data linear true true false", "data linear true true")

	doubtful := status(a, 2)
	doubtful.Doubtful = 1 << 10
	d.hosts.Append(doubtful, nil)
	check("data linear true false false", "data linear true false")

	saved, merged := *device(a, 1, 5, "data", linear("7:0")), device(a, 1, 6, "data")
	saved.ValidBefore, merged.Merged = 6, true
	d.Device(&saved)
	d.Device(merged)
	check("data linear true false true", "")

	d.attest(a, 10, 6)
	check("", "")

	d.Device(device(a, 2, 6, "this-boot", linear("7:0")))
	d.Device(device(origin("a", 2), 1, 2, "next-boot", linear("7:0")))
	check("this-boot linear true false false", "this-boot linear true false")

	d.hosts.Append(status(origin("a", 2), 3), nil)
	check("next-boot linear false true false", "next-boot linear false true")
}

// A crash, or a Kafka outage, can keep a host's row back long after its devices and watermarks.
func TestADeviceIsNotCertainBeforeItsHostsDoubtsAreStored(t *testing.T) {
	d := unmerged(t)
	a := origin("a", 1)
	first, second := status(a, 1), status(a, 2)
	first.Records, second.Records = 3, 7
	check := func(want string) {
		t.Helper()
		for _, view := range []string{"devices", "devices_latest"} {
			d.expect(want, "SELECT name, attested, certain FROM "+view+" ORDER BY id")
		}
	}
	d.Device(device(a, 1, 3, "old", linear("7:0")))
	d.attest(a, 10, 3)
	d.hosts.Append(first, nil)
	d.flush()

	d.Device(device(a, 2, 7, "new", linear("7:1")))
	d.attest(a, 10, 7)
	d.hosts.Append(second, nil)
	must(t, d.FlushRows(t.Context()))
	check("old true true | new true false")
	d.flush()
	check("old true true | new true true")
}

func TestALogSentAgainLeavesAnAttestedAnomalyAlone(t *testing.T) {
	d := unmerged(t)
	raise := func(id string, stream uint64) {
		d.Anomaly(&verify.Anomaly{
			ID: id, Host: "a", Stream: stream, Branch: stream, Record: 1, PCR: 10, Time: noon.Add(time.Duration(stream) * time.Hour),
			Message: "copy-" + strconv.FormatUint(stream, 10),
		})
		d.flush()
	}
	const sql = "SELECT id, message, toHour(time), attested FROM anomalies ORDER BY id"
	d.attest(origin("a", 2), 10, 1)
	raise("once-attested", 2)
	raise("once-attested", 3)
	raise("attested-later", 1)
	raise("attested-later", 4)
	d.expect("attested-later copy-1 13 false | once-attested copy-2 14 true", sql)

	d.attest(origin("a", 4), 10, 1)
	raise("attested-later", 1) // A stale processor's.
	const want = "attested-later copy-4 16 true | once-attested copy-2 14 true"
	d.expect(want, sql)
	d.rows("SYSTEM START MERGES")
	d.rows("OPTIMIZE TABLE anomaly_rows FINAL")
	d.expect(want, sql)
}

func TestViewsReadAsPeopleWriteSQL(t *testing.T) {
	d := unmerged(t)
	a := origin("a", 1)
	for range 2 {
		d.Event(load(a, 1, 10, "data", linear("7:0")))
		d.Device(device(a, 1, 1, "data", linear("7:0")))
		d.Measurement(&verify.Measurement{Origin: a, Record: 2, PCR: 10})
		d.Anomaly(&verify.Anomaly{ID: "x", Host: "a", BootID: a.BootID, Stream: 1, Branch: 1, Record: 1, PCR: 10, Time: noon})
		d.attest(a, 10, 2)
		d.hosts.Append(status(a, 1), nil)
		d.flush()
	}
	const place = "generation = 1 AND record = 1 AND time = '2026-01-02 12:00:00' AND name = 'data' AND uuid = '' AND major = 253"
	const attested = "attested AND attested = 1 AND attested = true AND NOT (attested = 0)"
	for view, filter := range map[string]string{
		"dm_events": attested + " AND " + place + " AND minor = 0 AND event = 'dm_table_load' AND digest_ok = 1 AND capacity IS NULL AND new_name = ''",
		"dm_targets": attested + " AND " + place + ` AND target_index = 0 AND target_begin = 0 AND target_len = 2048
			AND target_name = 'linear' AND target_version = '1.0.0' AND attrs['start'] = '0' AND attrs['absent'] = ''
			AND cipher_string = '' AND key_size IS NULL AND root_digest = '' AND verity_mode = ''`,
		"devices":      attested + " AND " + place + " AND present = 1 AND certain AND attrs['start'] = '0' AND key_size IS NULL",
		"measurements": attested,
		"anomalies":    attested + " AND id = 'x' AND record = 1 AND time < now() AND severity != 'critical' AND details['rule'] = ''",
		"hosts":        "status = 'attested' AND records > attested_records AND last_seen < now() AND last_quote IS NULL AND fresh = 0",
	} {
		d.expect("1", "SELECT count() FROM "+view)
		d.expect("1", "SELECT count() FROM "+view+" WHERE host = 'a' AND boot_id = 'boot-1' AND "+filter)
	}
	d.expect("data 1", "SELECT d.name, sum(d.attested) FROM devices AS d JOIN hosts AS h USING (host, boot_id) GROUP BY d.name")
}

func TestTextFromHostsStaysText(t *testing.T) {
	d := newDatabase(t)
	const odd = "'; DROP TABLE x; --\\\t\n{limit:UInt64}?$1 é"
	a := origin(odd, 1)
	a.Time = time.Unix(1<<40, 0)
	table := []decode.Target{
		target("linear", "a=1\x00aes-xts-plain64", "b\x00cipher_string=2", "empty="), {}, crypt("cipher_null-ecb"), crypt("second"),
	}
	d.Event(load(a, 1, 10, odd, table...))
	d.Device(device(a, 1, 1, odd, table...))
	d.hosts.Append(status(a, 1), nil)
	d.Event(&verify.Event{Origin: a, Record: 2, Name: []byte("dm_table_load"), Payload: []byte("\xff\x00")})
	d.Event(&verify.Event{Origin: a, Record: 3, Name: []byte("dm_future"), Payload: []byte("new"), DM: &decode.Event{}})
	d.flush()

	d.expect(`linear {"a":"1\\x00aes-xts-plain64","b\\x00cipher_string":"2","empty":""} |  {} | crypt {"cipher_string":"cipher_null-ecb","key_size":"64"}`,
		"SELECT target_name, attrs FROM dm_targets WHERE host = {it:String} AND name = {it:String} LIMIT 3", "it="+odd)
	d.expect("cipher_null-ecb 64 4 5", "SELECT cipher_string, key_size, length(targets), length(attrs) FROM devices")
	d.expect("1  false | 2 FF00 true | 3 6E6577 false", "SELECT record, hex(payload), malformed FROM dm_events ORDER BY record")
	d.expect("2262-01-01T00:00:00Z null", "SELECT last_seen, last_quote FROM hosts")
	if got := d.rows("device-history", "host="+odd, "name="+odd); len(got) != 1 {
		t.Errorf("history: %q", got)
	}
}

func TestAFilterOnHostUsesEveryTablesKey(t *testing.T) {
	d := newDatabase(t)
	for i := range 70_000 { // Enough to need 32-bit dictionary keys.
		o := origin("host-"+strconv.Itoa(i), 1)
		saved := device(o, 1, 1, "a")
		saved.ValidBefore = 2
		d.Event(load(o, 1, 10, "a", linear("7:0")))
		d.Measurement(&verify.Measurement{Origin: o, Record: 2})
		d.Device(saved)
		d.Device(device(o, 1, 2, "a"))
		d.Anomaly(&verify.Anomaly{Host: o.Host})
		d.attest(o, 10, 1)
		d.hosts.Append(status(o, 1), nil)
	}
	d.flush()
	d.expect("70000", "SELECT uniqExact(host) FROM dm_events WHERE attested")
	granules := regexp.MustCompile(`(?s)PrimaryKey.*?Granules: (\d+)/(\d+)`)
	for _, view := range views {
		plan := d.text("EXPLAIN indexes = 1 SELECT * FROM " + view + " WHERE host = 'host-7'")
		reads := granules.FindAllStringSubmatch(plan, -1)
		if len(reads) == 0 || len(reads) != strings.Count(plan, "ReadFromMergeTree") {
			t.Fatalf("%s: %s", view, plan)
		}
		for _, read := range reads {
			if n, _ := strconv.Atoi(read[1]); n > 3 {
				t.Errorf("%s reads %s of %s granules", view, read[1], read[2])
			}
		}
	}
}
