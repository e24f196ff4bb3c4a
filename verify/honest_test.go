package verify_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

// An honestHost reboots, restarts its agent and repeats itself, and loses a message only if lossy.
type honestHost struct {
	*machine
	line   *sender
	random *rand.Rand
	lossy  bool
	boots  int
	// sent counts the records of this boot that have been shipped, and resends the requests obeyed.
	sent, resends int
	messages      []verify.Batch
	// late is a quote that has been made and not sent.
	late verify.Evidence
}

func (h *honestHost) ship(from int, evidence verify.Evidence) {
	for more := true; more; {
		to := min(len(h.records), from+1+h.random.IntN(6))
		b := verify.Batch{BootID: fmt.Sprint("boot-", h.boots), FirstRecord: uint64(from + 1), Records: join(h.records[from:to])}
		if more = to < len(h.records); !more {
			b.Evidence = evidence
		}
		if !h.lossy || h.random.IntN(12) > 0 {
			h.messages = append(h.messages, b)
			h.line.deliver(b)
		}
		from = to
	}
	h.sent = len(h.records)
}

func (h *honestHost) work() {
	for range h.random.IntN(4) {
		v := volume{fmt.Sprint("v", len(h.records)), len(h.records)}
		h.measure(v.load(cryptTarget), fileEntry("/"+v.name).in(uint32(10+h.random.IntN(2))), v.resume(cryptTarget))
	}
}

func (h *honestHost) step() {
	switch op := h.random.IntN(12); {
	case op == 0:
		h.reboot()
		h.boots, h.sent, h.late = h.boots+1, 0, verify.Evidence{}
	case op == 1:
		h.measure(fileEntry("boot_aggregate"))
		h.boots, h.sent, h.late = h.boots+1, 0, verify.Evidence{}
	case op == 2:
		h.sent = h.random.IntN(h.sent + 1)
	case op < 5 && len(h.messages) > 0:
		h.line.deliver(pick(h.random, h.messages))
	case op == 5:
		h.work()
		h.late = h.quote(10, 11)
		h.work()
		h.ship(h.sent, verify.Evidence{})
	case op == 6:
		h.ship(h.sent, h.late)
	default:
		h.report()
	}
}

func (h *honestHost) report() {
	h.work()
	evidence := h.line.withBeacon(h.quote(10, 11))
	h.work()
	if h.line.resends > h.resends {
		h.sent, h.resends = 0, h.line.resends
	}
	h.ship(h.sent, evidence)
}

func TestHonestHostRaisesNoFalseAlarm(t *testing.T) {
	for seed := range uint64(*histories / 20) {
		h := &honestHost{machine: newMachine(), random: rand.New(rand.NewPCG(seed, 0)), lossy: seed%2 == 1}
		h.line = newSender(t, deadlines, h.key())
		for range 25 {
			h.line.wait(time.Second)
			h.step()
		}
		h.lossy = false
		for range 4 {
			h.line.wait(time.Minute)
			h.report()
		}
		h.ship(h.sent, h.line.withBeacon(h.quote(10, 11)))
		alarms := slices.DeleteFunc(withoutNoDevices(h.line.anomalies), func(a verify.Anomaly) bool { return a.Kind == "log_gap" && seed%2 == 1 })
		if got := h.line.host.Status(); len(alarms) > 0 || got.Status != verify.Attested || !got.Fresh || got.AttestedRecords != uint64(len(h.records)) {
			t.Fatalf("seed %d: status %+v, anomalies %+v", seed, got, alarms)
		}
	}
}
