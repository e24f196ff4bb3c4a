package verify_test

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func TestCompactingChangesNoState(t *testing.T) {
	for _, capture := range fixture.All(t) {
		plain, compacted := verify.NewHost("host"), verify.NewHost("host")
		engine, next := verify.NewEngine(verify.Config{}), 1
		records := split(t, capture.Log(t))
		for len(records) > 0 {
			part := records[:min(7+len(records)/20, len(records))]
			for _, host := range [...]*verify.Host{plain, compacted} {
				engine.Round([]verify.Batch{{Host: host, BootID: "boot", FirstRecord: uint64(next), Records: join(part), Time: epoch}}, silentObserver{newStore()})
			}
			records, next = records[len(part):], next+len(part)
			compacted.Compact()
			if !bytes.Equal(compacted.AppendCheckpoint(nil), plain.AppendCheckpoint(nil)) || compacted.Listing() != plain.Listing() {
				t.Fatalf("%s: the hosts differ before record %d", capture.Name, next)
			}
		}
	}
}

func TestCompactingSavesMemory(t *testing.T) {
	fleet := bench.NewFleet(bench.Config{Hosts: 500, Mix: bench.Steady, QuoteEvery: -1})
	engine, messages := verify.NewEngine(verify.Config{}), fleet.Round()
	hosts, before := make([]*verify.Host, len(messages)), liveHeap()
	for i, m := range messages {
		hosts[i] = verify.NewHost(m.Host)
		engine.Round([]verify.Batch{{Host: hosts[i], BootID: m.BootID, FirstRecord: 1, Records: m.Records, Time: epoch}}, silentObserver{newStore()})
	}
	plain := liveHeap() - before
	for _, host := range hosts {
		host.Compact()
	}
	// These hosts have sent no quote, and so keep their PCRs' past values.
	if compacted := liveHeap() - before; compacted > plain*3/5 {
		t.Errorf("the hosts take %d bytes, and %d when compacted", plain, compacted)
	}
	runtime.KeepAlive(hosts)
	runtime.KeepAlive(messages)
}
