package sink

import (
	"bytes"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

// A steadyHost is a simulated host of four devices, as one worker follows it.
type steadyHost struct {
	*bench.Host
	d          *database
	state      *verify.Host
	verdict    VerdictMemo
	checkpoint CheckpointMemo
	position   verify.Position
}

func newSteadyHost(d *database) *steadyHost {
	h := bench.NewFleet(bench.Config{Hosts: 1, Mix: bench.Steady}).Hosts[0]
	return &steadyHost{Host: h, d: d, state: verify.NewHost(h.ID)}
}

var steadyConfig = verify.Config{TrustPlainNonces: true, SilentAfter: time.Hour}

func (h *steadyHost) send(m bench.Message) {
	key, err := verify.ParseKey(h.PublicKey())
	must(h.d.t, err)
	h.position.Offset++
	verify.NewEngine(steadyConfig).Round([]verify.Batch{{
		Host: h.state, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Key: key,
		Time: started.Add(time.Duration(h.position.Offset) * time.Second), Position: h.position, HasPosition: true,
		Evidence: verify.Evidence{Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce},
	}}, h.d)
	h.save()
}

func (h *steadyHost) save() {
	verdict := h.state.Verdict()
	h.d.Save(h.state, &verdict, &h.verdict, &h.checkpoint)
}

// flush is that of a worker that still has its partition.
func (h *steadyHost) flush() {
	h.d.flush()
	must(h.d.t, h.d.FlushBases(h.d.t.Context()))
}

// takeOver returns the host as another worker finds it.
func (h *steadyHost) takeOver() *steadyHost {
	next := &steadyHost{Host: h.Host, d: open(h.d.t, h.d.config), position: h.position}
	must(h.d.t, h.d.store.Load(h.d.t.Context(), []string{h.ID}, func(id string, checkpoint []byte, memo CheckpointMemo) (err error) {
		if next.state, err = verify.RestoreHost(id, checkpoint); err == nil {
			next.checkpoint = memo
			next.checkpoint.Restored(next.state)
		}
		return err
	}))
	return next
}

func (h *steadyHost) wantStored(when string) {
	h.d.t.Helper()
	want := h.state.AppendCheckpoint(nil)
	var preloaded []byte
	must(h.d.t, h.d.store.Preload(h.d.t.Context(), []int32{h.position.Partition}, 10, func(_ string, checkpoint []byte, _ CheckpointMemo) error {
		preloaded = bytes.Clone(checkpoint)
		return nil
	}))
	if loaded := h.d.checkpoints(h.ID)[h.ID]; loaded != string(want) || !bytes.Equal(preloaded, want) {
		h.d.t.Errorf("%s: %d bytes are loaded and %d preloaded, which are not the checkpoint of %d", when, len(loaded), len(preloaded), len(want))
	}
}

func (h *steadyHost) wantOneSmallRow(when string) {
	h.d.t.Helper()
	h.send(h.Quote())
	if size := h.d.Size(); size != h.d.hosts.Size() || size > 300 {
		h.d.t.Errorf("%s a quote takes %d bytes, %d of them in the host's row", when, size, h.d.hosts.Size())
	}
	h.flush()
	h.wantStored(when)
}

func TestRenewals(t *testing.T) {
	shared := newDatabase(t)
	run := func(name string, test func(*testing.T, *steadyHost)) {
		t.Run(name, func(t *testing.T) {
			h := newSteadyHost(open(t, shared.config))
			for _, table := range []string{"host_rows", "base_rows"} {
				h.d.rows("TRUNCATE TABLE " + table)
			}
			h.send(h.Next())
			h.flush()
			test(t, h)
		})
	}

	run("a quote is one small row", func(_ *testing.T, h *steadyHost) {
		h.wantOneSmallRow("after the boot")
		h = h.takeOver()
		h.send(h.Quote())
		if h.d.HasBases() || h.d.present.Rows() > 0 {
			h.d.t.Error("a restart writes the base or the devices again")
		}
		h.flush()
		h.wantOneSmallRow("after a restart")
		for range 3 {
			h.send(h.Next())
			h.flush()
			h.wantStored("after files were measured")
		}
		for range quietQuotes {
			h.send(h.Quote())
		}
		h.d.flush()
		h.wantStored("before the base is replaced")
		h.flush()
		h.wantOneSmallRow("once no more files are measured")
	})

	run("a restart before the first renewal", func(t *testing.T, h *steadyHost) {
		must(t, h.d.store.Preload(t.Context(), []int32{0}, 10, func(_ string, _ []byte, memo CheckpointMemo) error {
			h.checkpoint = memo
			h.checkpoint.Restored(h.state)
			return nil
		}))
		h.wantOneSmallRow("after the restart")
	})

	run("a crash before the base is written", func(_ *testing.T, h *steadyHost) {
		h.wantOneSmallRow("after the boot")
		h.Plant(bench.WeakCipher)
		h.send(h.Next())
		h.d.flush()
		h.wantStored("after the crash")
		h = h.takeOver()
		h.send(h.Quote())
		h.flush()
		h.wantOneSmallRow("after the restart")
	})

	run("a worker that has lost the host", func(_ *testing.T, lost *steadyHost) {
		lost.wantOneSmallRow("after the boot")
		owner := lost.takeOver()
		owner.send(owner.Quote())
		owner.flush()
		// It finds the host silent, and stores that. It then learns of its loss, and writes no base.
		verify.NewEngine(steadyConfig).Tick(lost.state, started.Add(2*time.Hour), lost.d)
		lost.save()
		lost.d.flush()
		owner.wantStored("after the late flush")
	})

	run("a base that arrives late", func(_ *testing.T, lost *steadyHost) {
		lost.wantOneSmallRow("after the boot")
		lost.Plant(bench.WeakCipher)
		lost.send(lost.Next())
		lost.d.flush()
		owner := lost.takeOver()
		owner.Reboot()
		owner.send(owner.Next())
		owner.flush()
		lost.flush()
		owner.wantOneSmallRow("after the late base")
	})

	run("a renewal that arrives late", func(t *testing.T, lost *steadyHost) {
		lost.wantOneSmallRow("after the boot")
		owner := lost.takeOver()
		lost.send(lost.Quote())
		verify.NewEngine(steadyConfig).Tick(owner.state, started.Add(2*time.Hour), owner.d)
		owner.save()
		owner.flush()
		lost.d.flush()
		if got := owner.takeOver().state.Status(); got != owner.state.Status() {
			t.Errorf("the next owner finds %+v", got)
		}
	})

	run("a host on two partitions", func(_ *testing.T, first *steadyHost) {
		first.wantOneSmallRow("after the boot")
		second := first.takeOver()
		second.position.Partition = 1
		second.send(second.Quote())
		second.flush()
		first.position.Offset++
		first.wantOneSmallRow("after the other partition's base")
	})

	run("a lost base", func(t *testing.T, h *steadyHost) {
		h.wantOneSmallRow("after the boot")
		h.d.rows("TRUNCATE TABLE base_rows")
		_, err := verify.RestoreHost(h.ID, []byte(h.d.checkpoints(h.ID)[h.ID]))
		wantError(t, err, "without its base")
	})

	run("a host that changes with every message", func(t *testing.T, h *steadyHost) {
		h.Reboot()
		if h.send(h.Next()); h.d.HasBases() {
			t.Error("a base replaces one that was never used")
		}
		h.send(h.Quote())
		h.flush()
		h.wantOneSmallRow("once it has settled")
	})
}
