package verify_test

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

// A steadyHost is a simulated host of four devices, and its state after each message.
type steadyHost struct {
	*bench.Host
	engine *verify.Engine
	state  *verify.Host
	offset int64
}

func newSteadyHost() *steadyHost {
	config := deadlines
	config.TrustPlainNonces = true
	h := bench.NewFleet(bench.Config{Hosts: 1, Mix: bench.Steady}).Hosts[0]
	return &steadyHost{Host: h, engine: verify.NewEngine(config), state: verify.NewHost(h.ID), offset: 1 << 20}
}

// checkpointAfter applies a message a minute after the last.
func (h *steadyHost) checkpointAfter(m bench.Message, partition int32) []byte {
	h.offset++
	h.engine.Round([]verify.Batch{{
		Host: h.state, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Key: must(verify.ParseKey(h.PublicKey())),
		Time: epoch.Add(time.Duration(h.offset) * time.Minute), Position: verify.Position{Partition: partition, Offset: h.offset}, HasPosition: true,
		Evidence: verify.Evidence{Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce},
	}}, newStore())
	return h.state.AppendCheckpoint(nil)
}

func renewalOf(base, checkpoint []byte) []byte {
	old, now := verify.BaseOf(base), verify.BaseOf(checkpoint)
	if !old.Serves(now) {
		return nil
	}
	return old.AppendRenewal(nil, checkpoint, now)
}

func TestARenewalGivesBackItsCheckpoint(t *testing.T) {
	h := newSteadyHost()
	base := h.checkpointAfter(h.Next(), 0)
	for _, step := range []struct {
		name  string
		next  func() bench.Message
		limit int
	}{{"a quote", h.Quote, 56}, {"a quote with files", h.Next, 200}} {
		for range 70 {
			checkpoint := h.checkpointAfter(step.next(), 0)
			renewal := renewalOf(base, checkpoint)
			if !verify.IsRenewal(renewal) || len(renewal) > step.limit {
				t.Fatalf("%s takes a renewal of %d bytes, of a checkpoint of %d", step.name, len(renewal), len(checkpoint))
			}
			if renewed, ok := verify.AppendRenewed(nil, base, renewal); !ok || !bytes.Equal(renewed, checkpoint) {
				t.Fatalf("%s is not renewed to its checkpoint", step.name)
			}
		}
	}
}

func TestNewsNeedsAWholeCheckpoint(t *testing.T) {
	for name, news := range map[string]func(*steadyHost) []byte{
		"a reboot":          func(h *steadyHost) []byte { h.Reboot(); return h.checkpointAfter(h.Next(), 0) },
		"a breach":          func(h *steadyHost) []byte { h.Plant(bench.WeakCipher); return h.checkpointAfter(h.Next(), 0) },
		"a forged quote":    func(h *steadyHost) []byte { h.Plant(bench.WrongKey); return h.checkpointAfter(h.Quote(), 0) },
		"another partition": func(h *steadyHost) []byte { return h.checkpointAfter(h.Quote(), 1) },
	} {
		h := newSteadyHost()
		base := h.checkpointAfter(h.Next(), 0)
		renewal := renewalOf(base, h.checkpointAfter(h.Quote(), 0))
		later := news(h)
		if renewalOf(base, later) != nil {
			t.Errorf("%s is written as a renewal", name)
		}
		if renewed, ok := verify.AppendRenewed(nil, later, renewal); ok || len(renewed) > 0 {
			t.Errorf("the checkpoint after %s is taken for an earlier renewal's base", name)
		}
	}
}

func TestADamagedRenewalIsRefused(t *testing.T) {
	h := newSteadyHost()
	base := h.checkpointAfter(h.Next(), 0)
	renewal := renewalOf(base, h.checkpointAfter(h.Quote(), 0))
	if _, err := verify.RestoreHost(h.ID, renewal); err == nil || errors.Is(err, verify.ErrNewerCheckpoint) {
		t.Errorf("a renewal alone gives %v", err)
	}
	for i := range renewal {
		flipped := bytes.Clone(renewal)
		flipped[i] ^= 0x41
		for _, damaged := range [][]byte{flipped, renewal[:i]} {
			if _, ok := verify.AppendRenewed(nil, base, damaged); ok {
				t.Errorf("damage at byte %d goes unnoticed", i)
			}
		}
	}
	if verify.BaseOf(goldenCheckpoint(t)).Serves(verify.BaseOf(goldenCheckpoint(t))) {
		t.Error("a checkpoint of version 1 serves as a base")
	}
}
