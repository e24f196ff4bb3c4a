package sink

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/sink/internal/rows"
	"github.com/imaflow/imaflow/verify"
)

// workload makes the verdicts of the reference mix: verity, crypt and linear devices in equal
// parts, with random uuids, table hashes, root digests and salts.
type workload struct{ *rand.ChaCha8 }

func newWorkload() workload { return workload{rand.NewChaCha8([32]byte{})} }

func (w workload) hex(size int) string {
	raw := make([]byte, size)
	_, _ = w.Read(raw)
	return hex.EncodeToString(raw)
}

func (w workload) verity(digest string) decode.Target {
	return target("verity", "hash_failed=V", "verity_version=1", "data_device_name=8:2", "hash_device_name=8:3", "verity_algorithm=sha256",
		"root_digest="+digest, "salt="+w.hex(32), "ignore_zero_blocks=n", "check_at_most_once=n")
}

var fullCrypt = target("crypt", "allow_discards=n", "same_cpu_crypt=n", "high_priority=n", "submit_from_crypt_cpus=n", "no_read_workqueue=n",
	"no_write_workqueue=n", "iv_large_sectors=n", "cipher_string=aes-xts-plain64", "key_size=64", "key_parts=1", "key_extra_size=0", "key_mac_size=0")

// life is a device's load, resume and perhaps removal, and the state they leave.
type life struct {
	events []*verify.Event
	state  *verify.DeviceState
}

func (w workload) life(id uint64, name string, table decode.Target, removed bool) life {
	l := life{state: device(verify.Origin{}, id, 0, name, table)}
	l.state.UUID = []byte("CRYPT-LUKS2-" + w.hex(16) + "-" + name)
	_, _ = w.Read(l.state.ActiveHash.Sum[:])
	add := func(event string, dm decode.Event) {
		dm.Version = []byte("4.48.0")
		dm.Device = decode.Metadata{Name: l.state.Name, UUID: l.state.UUID, Major: 253, Minor: uint32(id), MinorCount: 1, NumTargets: 1}
		l.events = append(l.events, &verify.Event{PCR: 10, Name: []byte(event), DM: &dm, DigestOK: true})
	}
	add("dm_table_load", decode.Event{Kind: decode.Load, Targets: l.state.Targets})
	l.events[0].TableHash = l.state.ActiveHash
	add("dm_device_resume", decode.Event{Kind: decode.Resume, ActiveHash: l.state.ActiveHash, Capacity: 2048, HasCapacity: true})
	if removed {
		add("dm_device_remove", decode.Event{Kind: decode.Remove, ActiveHash: l.state.ActiveHash, Capacity: 2048, HasCapacity: true})
		l.state.Present, l.state.Targets, l.state.ActiveHash = false, nil, decode.TableHash{}
	}
	return l
}

func (w workload) churn(id uint64) life {
	table := fullCrypt
	switch id % 3 {
	case 0:
		table = w.verity(w.hex(32))
	case 1:
		table = linear("8:4")
	}
	return w.life(id, "job-"+w.hex(4), table, true)
}

// report hands the life to out as the records after last, and returns the new last record.
func (l life) report(out verify.Observer, o verify.Origin, last uint64) uint64 {
	for _, e := range l.events {
		last++
		e.Origin, e.Record = o, last
		out.Event(e)
	}
	l.state.Origin, l.state.Record = o, last
	out.Device(l.state)
	return last
}

// roundOf returns a function that buffers a batch of 201 records for each of the hosts.
func roundOf(d *database, hosts int) (round func(), records int) {
	w := newWorkload()
	// Enough devices that none is still remembered from an earlier host when it comes again.
	const batch, sets = 67, 16
	lives, origins := make([]life, batch*sets), make([]verify.Origin, hosts)
	for i := range lives {
		lives[i] = w.churn(uint64(i))
	}
	for i := range origins {
		origins[i] = origin(fmt.Sprintf("host-%06d", i), w.Uint64())
		origins[i].BootID = w.hex(18)
	}
	var first uint64
	var watermark verify.Watermark
	return func() {
		last := first
		for i, o := range origins {
			last = first
			for _, l := range lives[i%sets*batch:][:batch] {
				last = l.report(d.columnBuffer, o, last)
			}
			watermark = verify.Watermark{Origin: o, PCR: 10, Record: last}
			d.Watermark(&watermark)
		}
		first = last
	}, hosts * batch * 3
}

func TestBufferingAllocatesNothing(t *testing.T) {
	d := newDatabase(t)
	round, _ := roundOf(d, 3)
	present := device(origin("a", 1), 1, 1, "a", linear("7:0"), target("x", "nul=\x00"))
	file := &verify.Measurement{Content: &decode.Content{Name: []byte("/bin/sh")}}
	anomaly, host := &verify.Anomaly{Details: map[string]string{"a": "b"}}, verify.NewHost("a")
	allocations := testing.AllocsPerRun(10, func() {
		round()
		d.Device(present)
		d.Measurement(file)
		d.Anomaly(anomaly)
		d.Checkpoint(host)
		for _, block := range d.all() {
			block.Input.Reset()
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations a round", allocations)
	}
}

// BenchmarkSmallFlush is the sink's share of an alert's delay.
func BenchmarkSmallFlush(b *testing.B) {
	b.Run("synced", func(b *testing.B) { benchmarkSmallFlush(b, newDatabase(b)) })
	b.Run("unsynced", func(b *testing.B) {
		d := newDatabase(b)
		for _, block := range d.all() {
			d.rows("ALTER TABLE " + block.Table + " MODIFY SETTING fsync_after_insert = 0, fsync_part_directory = 0, min_rows_to_fsync_after_merge = 0")
		}
		benchmarkSmallFlush(b, d)
	})
}

func benchmarkSmallFlush(b *testing.B, d *database) {
	start := d.serverMilliseconds()
	defer func() { b.ReportMetric((d.serverMilliseconds()-start)/float64(b.N), "server-cpu-ms/op") }()
	l, o, last := newWorkload().churn(0), origin("a", 1), uint64(0)
	for b.Loop() {
		last = l.report(d, o, last)
		d.attest(o, 10, last)
		d.Anomaly(&verify.Anomaly{Host: "a", ID: strconv.FormatUint(last, 10)})
		d.hosts.Append(status(o, last), nil)
		d.flush()
	}
}

// BenchmarkQuestions times each question on a fleet of IMAFLOW_BENCH_EVENTS events. Each host has
// 101 events in its present boot, four lasting devices and a month of history, and every tenth as
// many measurements. Before that each had IMAFLOW_BENCH_PAST_BOOTS boots of 8 events, which come on top.
func BenchmarkQuestions(b *testing.B) {
	events, err := strconv.Atoi(cmp.Or(os.Getenv("IMAFLOW_BENCH_EVENTS"), "10000000"))
	must(b, err)
	pastBoots, err := strconv.Atoi(cmp.Or(os.Getenv("IMAFLOW_BENCH_PAST_BOOTS"), "1"))
	must(b, err)
	d := newDatabase(b)
	addPastBoots(d, events/101+1, pastBoots)
	hash := fillFleet(d, events/101+1)
	b.Run("storage", func(b *testing.B) {
		perEvent, err := strconv.ParseFloat(d.text(`SELECT sum(total_bytes) / sumIf(total_rows, name = 'event_rows')
			FROM system.tables WHERE database = currentDatabase() AND name != 'measurement_rows'`), 64)
		must(b, err)
		b.ReportMetric(perEvent, "disk-B/event")
		b.ReportMetric(0, "ns/op")
	})
	params := map[string][]string{"device-history": {"host=host-000001", "name=root"}, "ran-hash": {"hash=" + hash}}
	for _, q := range Questions() {
		// A question about a table that this fleet leaves empty would only time the server's overhead.
		if rows, err := ask(b.Context(), d.config, q.Name, params[q.Name]...); err == nil && len(rows) == 0 && !strings.Contains(q.SQL, "devices") {
			continue
		}
		b.Run(q.Name, func(b *testing.B) {
			start := d.serverMilliseconds()
			for b.Loop() {
				// The server would otherwise remember which granules matched the last time.
				rows, err := ask(b.Context(), Config{DSN: d.config.DSN + "?use_query_condition_cache=0"}, q.Name, params[q.Name]...)
				if err != nil || len(rows) == 0 {
					b.Fatalf("%d rows, %v", len(rows), err)
				}
			}
			b.ReportMetric((d.serverMilliseconds()-start)/float64(b.N), "server-cpu-ms/op")
		})
	}
}

// serverMilliseconds returns the CPU time that the server has spent on queries and merges.
func (d *database) serverMilliseconds() float64 {
	total, err := strconv.ParseFloat(d.text(`SELECT sum(value) / 1000 FROM system.events
		WHERE event IN ('UserTimeMicroseconds', 'SystemTimeMicroseconds')`), 64)
	must(d.t, err)
	return total
}

// listed serves as a host's present devices.
type listed []*verify.DeviceState

func (l listed) ListDevices(each func(*verify.DeviceState)) bool {
	for _, d := range l {
		each(d)
	}
	return true
}

// boot reports the four lasting devices of a host's new stream, and returns them with the last record.
func (w workload) boot(out verify.Observer, o verify.Origin, digest string) (devices listed, last uint64) {
	for _, l := range []life{
		w.life(0, "root", w.verity(digest), false), w.life(1, "data", fullCrypt, false),
		w.life(2, "swap", fullCrypt, false), w.life(3, "home", linear("253:1"), false),
	} {
		last = l.report(out, o, last)
		devices = append(devices, l.state)
	}
	return devices, last
}

// fillFleet returns the hash of a file that one host ran. Its few, large flushes spare the server
// most merges. The last days stay unmerged, so that the views have overlapping parts to collapse,
// as they do under a running processor.
func fillFleet(d *database, hosts int) (hash string) {
	const steps, stepsAFlush, unmergedSteps = 31, 9, 3
	w, now := newWorkload(), time.Now()
	image, origins, records := w.hex(32), make([]verify.Origin, hosts), make([]uint64, hosts)
	devices, editions := make([]listed, hosts), make([]uint32, hosts)
	content := &decode.Content{Algorithm: []byte("sha256"), Digest: make([]byte, 32)}
	for step := range uint64(steps) {
		flushes := step%stepsAFlush == 0 || step >= steps-unmergedSteps
		if step == steps-unmergedSteps {
			d.flush()
			for d.text("SELECT count() FROM system.merges") != "0" {
				time.Sleep(200 * time.Millisecond)
			}
			d.rows("SYSTEM STOP MERGES")
		}
		for i := range origins {
			o, last := &origins[i], records[i]
			o.Time = now.Add(-24 * time.Hour * time.Duration(steps-step)).Add(24 * time.Hour / time.Duration(hosts) * time.Duration(i+1))
			if step == 0 {
				o.Host, o.BootID, o.Generation, o.Stream = fmt.Sprintf("host-%06d", i), w.hex(18), 1, w.Uint64()
				o.Branch = o.Stream
				digest := image
				if i%1000 == 0 {
					digest = w.hex(32)
				}
				devices[i], last = w.boot(d, *o, digest)
			}
			last = w.churn(4+step).report(d, *o, last)
			for n := last - records[i]; n > 0 && i%10 == 0; n-- {
				last++
				_, _ = w.Read(content.Digest)
				content.Name = fmt.Appendf(content.Name[:0], "/usr/bin/tool-%d", last)
				d.Measurement(&verify.Measurement{Origin: *o, Record: last, PCR: 10, Content: content, DigestOK: true})
			}
			records[i] = last
			s := status(*o, step)
			s.Records = last
			if i%100 == 0 {
				s.Status = verify.Silent
				d.Anomaly(&verify.Anomaly{ID: w.hex(16), Host: o.Host, Time: o.Time, Kind: "host_silent", Severity: verify.Warning})
			}
			if flushes {
				d.attest(*o, 10, last)
				listing := verify.Listing{Stream: o.Stream, Edition: uint32(last), Attested: true}
				// A tenth of the fleet changes its list in each flush that stays unmerged.
				if step == steps-unmergedSteps-1 || step >= steps-unmergedSteps && i%10 == 0 {
					d.present.Append(s, listing, devices[i])
					editions[i] = listing.Edition
				}
				d.hosts.AppendTied(s, rows.Ties{Edition: editions[i]}, nil)
			}
		}
		if flushes {
			d.flush()
		}
	}
	return hex.EncodeToString(content.Digest)
}

func addPastBoots(d *database, hosts, boots int) {
	w := workload{rand.NewChaCha8([32]byte{1})}
	for boot := range boots {
		at, image := time.Now().AddDate(0, -2-boots+boot, 0), w.hex(32)
		for i := range hosts {
			o := origin(fmt.Sprintf("host-%06d", i), w.Uint64())
			o.BootID, o.Time = w.hex(18), at
			_, last := w.boot(d, o, image)
			d.attest(o, 10, last)
		}
		d.flush()
	}
}
