package finding

import (
	"bytes"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Checkpoints store positions in these lists.
var (
	states     = []State{"", Open, Waived, Resolved}
	severities = []anomaly.Severity{anomaly.Info, anomaly.Warning, anomaly.High, anomaly.Critical}
)

// Encode writes the ledger, without its terms.
func (l *Ledger) Encode(w *wire.Writer) {
	w.Uint(l.forgotten)
	w.Count(len(l.tombstones))
	for _, t := range l.tombstones {
		w.Fixed(t.id[:])
		w.Uint(t.All)
		w.Uint(t.Retracted)
	}
	w.Count(len(l.cases))
	for _, c := range l.cases {
		w.Fixed(c.ID[:])
		w.String(c.Device)
		w.String(c.Rule)
		w.Uint(c.Closings.All)
		w.Uint(c.Closings.Retracted)
		w.Flags(c.Rest)
		w.Int(int64(c.opened))
		w.Int(int64(c.lapsed))
		w.Count(slices.Index(states, c.state))
		w.Count(len(c.entries))
		for i := range c.entries {
			c.entries[i].encode(w)
		}
	}
}

func (e *Entry) encode(w *wire.Writer) {
	for _, n := range [...]uint64{
		uint64(e.Owner), uint64(e.Kind), uint64(max(0, slices.Index(severities, e.Severity))), uint64(e.Basis),
		e.Stream, e.Record, e.PCRs, e.Boot.Signer, uint64(e.Boot.Resets), uint64(e.Seen), e.Evidence,
	} {
		w.Uint(n)
	}
	w.Flags(e.Merged, e.Gone)
	w.Bytes(e.Kept)
	w.String(e.Message)
	w.String(e.Found)
	w.String(e.Wanted)
}

// Decode reads what Encode wrote.
func (l *Ledger) Decode(r *wire.Reader) {
	l.forgotten = r.Uint()
	for range r.Count(maxTombstones) {
		var t tombstone
		copy(t.id[:], r.Fixed(len(t.id)))
		t.All, t.Retracted = r.Uint(), r.Uint()
		l.tombstones = append(l.tombstones, t)
	}
	for left := r.Items(); left > 0 && r.Good(); left-- {
		c := new(Case)
		copy(c.ID[:], r.Fixed(len(c.ID)))
		c.Device, c.Rule, c.Closings = r.Text(), r.Text(), Closings{r.Uint(), r.Uint()}
		r.Flags(&c.Rest)
		c.opened, c.lapsed, c.state = millis.Time(r.Int()), millis.Time(r.Int()), states[r.Count(len(states)-1)]
		for left := r.Items(); left > 0 && r.Good(); left-- {
			c.entries = append(c.entries, decodeEntry(r))
		}
		if r.Require(len(c.entries) > 0, "a finding has no evidence") {
			l.cases = append(l.cases, c)
		}
	}
}

func decodeEntry(r *wire.Reader) Entry {
	e := Entry{
		Owner: uint8(r.Uint()), Kind: anomaly.Kind(r.Count(anomaly.Kinds - 1)), Severity: severities[r.Count(len(severities)-1)],
		Basis: Basis(r.Count(int(Attested))), Stream: r.Uint(), Record: r.Uint(), PCRs: r.Uint(),
		Boot: Boot{r.Uint(), uint32(r.Uint())}, Seen: millis.Time(r.Uint()), Evidence: r.Uint(),
	}
	r.Flags(&e.Merged, &e.Gone)
	if kept := r.Bytes(); len(kept) > 0 {
		e.Kept = bytes.Clone(kept)
	}
	e.Message, e.Found, e.Wanted = r.Text(), r.Text(), r.Text()
	return e
}
