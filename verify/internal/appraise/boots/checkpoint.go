package boots

import (
	"math"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/cmdline"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Layout describes this appraiser's part of a checkpoint.
var Layout = attest.Layout{Tag: appraise.Boot, NewStreamSection: func() attest.Section { return new(state) }}

// stateSize is about what a state takes when it holds nothing.
const stateSize = 256

// Size implements attest.Section. It counts what is shared too, since a host can make its own differ.
func (st *state) Size() int {
	return stateSize + len(st.log.text()) + len(st.cmdline.text()) + len(st.registers.encoded.text())
}

// Encode implements attest.Section.
func (st *state) Encode(w *wire.Writer) {
	w.Flags(st.quoted, st.sawStart, st.due, st.inherited, st.judged, st.refused, st.disputed, st.wantsBetter, st.roots.due, st.hearsay)
	w.String(string(st.aggregate))
	w.String(st.log.text())
	w.String(st.cmdline.text())
	w.String(st.creating.text())
	w.String(st.registers.encoded.text())
	r := &st.registers.run
	for _, n := range [...]uint64{
		r.signer, uint64(r.resets), uint64(r.restarts), uint64(st.bound), st.basis, st.shown, st.revision,
		uint64(st.requests.count), uint64(st.requests.after), uint64(st.roots.looked),
	} {
		w.Uint(n)
	}
	w.Uints(st.told)
	w.Uints(st.roots.told)
	w.Count(len(st.roots.wanted))
	for _, h := range st.roots.wanted {
		w.String(h.Parameter)
		w.String(h.Device)
		w.String(h.Digest)
	}
}

// Decode implements attest.Section.
func (st *state) Decode(r *wire.Reader) {
	r.Flags(&st.quoted, &st.sawStart, &st.due, &st.inherited, &st.judged, &st.refused, &st.disputed, &st.wantsBetter, &st.roots.due, &st.hearsay)
	st.aggregate = boot.Digest(r.Text())
	st.log = sharedLog{share(r.Bytes())}
	st.cmdline, st.creating, st.registers.encoded = share(r.Bytes()), share(r.Bytes()), share(r.Bytes())
	st.registers.run = run{r.Uint(), uint32(r.Uint()), uint32(r.Uint())}
	st.bound = boot.PCRs(r.Count(math.MaxUint16))
	st.basis, st.shown, st.revision = r.Uint(), r.Uint(), r.Uint()
	st.requests = requests{uint8(r.Count(maxDoublings)), millis.Time(r.Uint())}
	st.roots.looked = millis.Time(r.Uint())
	st.told, st.roots.told = r.Uints(), r.Uints()
	for range r.Items() {
		st.roots.wanted = append(st.roots.wanted, cmdline.RootHash{Parameter: r.Text(), Device: r.Text(), Digest: r.Text()})
	}
}
