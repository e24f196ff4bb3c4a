package files

import (
	"bytes"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/imasig"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Layout describes this appraiser's part of a checkpoint.
var Layout = attest.Layout{Tag: appraise.Files, NewStreamSection: func() attest.Section { return new(state) }}

// About what these take in memory.
const tallySize, failureSize, keySize = 256, 152, 1024

// Size implements attest.Section.
func (st *state) Size() int {
	size := len(st.aggregate)
	for _, t := range st.tallies {
		size += tallySize + len(t.learnt)*keySize
		for i := range t.failures {
			size += t.failures[i].keptSize + cap(t.failures[i].kept)*failureSize
		}
	}
	return size
}

// Encode implements attest.Section.
func (st *state) Encode(w *wire.Writer) {
	w.Bytes(st.aggregate)
	w.Uint(st.replaces)
	w.Flags(st.rejudges)
	w.Count(len(st.tallies))
	for _, t := range st.tallies {
		w.String(t.rule)
		w.String(t.severity)
		w.Uint(t.version)
		w.Uint(t.through)
		w.Count(len(t.learnt))
		for _, key := range t.learnt {
			w.Bytes(key.DER)
			w.Uint(uint64(key.ID))
		}
		for i := range t.failures {
			t.failures[i].encode(w)
		}
	}
}

// Decode implements attest.Section.
func (st *state) Decode(r *wire.Reader) {
	st.aggregate, st.replaces = readBytes(r), r.Uint()
	r.Flags(&st.rejudges)
	for range r.Count(maxRules) {
		t := &tally{rule: r.Text(), severity: r.Text(), version: r.Uint(), through: r.Uint()}
		for range r.Count(maxLearntKeys) {
			key, err := imasig.ParseDER(r.Bytes())
			if !r.Require(err == nil, "a learnt key is damaged") {
				return
			}
			key.ID = uint32(r.Uint())
			t.learnt = append(t.learnt, key)
		}
		for c := range classCount {
			t.failures[c].decode(r, c)
		}
		st.tallies = append(st.tallies, t)
	}
}

func (fs *failures) encode(w *wire.Writer) {
	w.Uint(fs.count)
	w.Uint(fs.rest)
	w.Count(len(fs.kept))
	for i := range fs.kept {
		f := &fs.kept[i]
		w.Uint(f.record)
		w.Uint(uint64(f.pcr))
		w.Count(int(f.kind))
		w.Flags(f.Verity, f.labelledBuffer)
		for _, field := range f.fields() {
			w.Bytes(*field)
		}
	}
}

func (fs *failures) decode(r *wire.Reader, c class) {
	fs.count, fs.rest = r.Uint(), r.Uint()
	for range r.Count(classes[c].keptBytes / failureOverhead) {
		f := failure{record: r.Uint(), pcr: uint32(r.Count(decode.MaxPCR))}
		f.kind = kind(r.Count(int(kindCount) - 1))
		r.Flags(&f.Verity, &f.labelledBuffer)
		for _, field := range f.fields() {
			*field = readBytes(r)
		}
		fs.kept, fs.keptSize = append(fs.kept, f), fs.keptSize+f.size()
	}
}

// readBytes returns a copy, which is nil if it is empty.
func readBytes(r *wire.Reader) []byte {
	if b := r.Bytes(); len(b) > 0 {
		return bytes.Clone(b)
	}
	return nil
}
