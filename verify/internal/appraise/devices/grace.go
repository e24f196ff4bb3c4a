package devices

import (
	"encoding/binary"
	"time"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A grace is the time that a booting host has to open its devices. It belongs to a run of the TPM,
// because the sender chooses boot ids and can start its log again at will.
type grace struct {
	signer uint64
	resets uint32
	since  millis.Time
	// kexecs is how many the log has shown in this run.
	kexecs uint64
	// met: the host has had all that the rules require since the grace began. told: it has been reported not to.
	met, told bool
}

// graceOf returns nil for a host that has never needed one, and for a stream that no quote ties to the TPM.
func graceOf(v *attest.Visit) *grace {
	if v.Stream != v.Host.Proven() {
		return nil
	}
	g, _ := v.Host.Sections.Get(appraise.Devices).(*grace)
	return g
}

// followGrace starts a new grace if the quote shows a reboot. A kexec starts one only for a host
// that had met the rules, since root can invent its record.
func followGrace(v *attest.Visit, st *state, proof *attest.Proof, needed bool) {
	g := graceOf(v)
	if g == nil && !needed {
		return
	}
	boot := grace{
		signer: binary.BigEndian.Uint64(proof.Quote.Key.Fingerprint[:]), resets: proof.Quote.Clock.Resets,
		since: max(v.Stream.Opened, st.restarted), kexecs: st.kexecs,
	}
	switch {
	case g == nil:
		first := boot
		v.Host.Sections.Add(appraise.Devices, &first)
	case g.signer != boot.signer || g.resets != boot.resets, g.met && boot.kexecs > g.kexecs:
		*g = boot
	default:
		g.kexecs = max(g.kexecs, boot.kexecs)
	}
}

func sinceBoot(v *attest.Visit) time.Duration {
	if g := graceOf(v); g != nil {
		return v.Now.Since(g.since)
	}
	return v.Now.Since(v.Stream.Opened)
}

// Encode implements attest.Section.
func (g *grace) Encode(w *wire.Writer) {
	w.Uint(g.signer)
	w.Uint(uint64(g.resets))
	w.Int(int64(g.since))
	w.Uint(g.kexecs)
	w.Flags(g.met, g.told)
}

// Decode implements attest.Section.
func (g *grace) Decode(r *wire.Reader) {
	g.signer, g.resets, g.since, g.kexecs = r.Uint(), uint32(r.Uint()), millis.Time(r.Int()), r.Uint()
	r.Flags(&g.met, &g.told)
}

// Size implements attest.Section.
func (*grace) Size() int { return 64 }
