package files

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/imasig"
)

// A class is one of the findings that a rule can have on a host.
type class uint8

const (
	classNotAllowed class = iota
	classDenied
	classUnchecked
	classCount
)

// classes gives each its kind, and the bytes of failures that a host's state keeps of it.
var classes = [classCount]struct {
	kind      anomaly.Kind
	keptBytes int
}{
	classNotAllowed: {anomaly.FileNotAllowed, 16 << 10},
	classDenied:     {anomaly.FileDenied, 4 << 10},
	classUnchecked:  {anomaly.FileUnchecked, 1 << 10},
}

func (o outcome) class() class {
	switch o {
	case notAllowed:
		return classNotAllowed
	case isDenied:
		return classDenied
	}
	return classUnchecked
}

// maxLearntKeys bounds the keys that one log can teach an imported rule.
const maxLearntKeys = 64

// state is what is remembered of one stream. Files that pass leave nothing in it.
type state struct {
	// aggregate is the digest of the boot_aggregate that starts the log.
	aggregate []byte
	tallies   []*tally
	// replaces is the id of the stream that this is a copy of, until a quote attests this one.
	replaces uint64
	// rejudges: the rules have changed since they judged that one.
	rejudges bool
}

// A tally is what one rule has made of one stream.
type tally struct {
	rule, severity string
	// Records 1 to through have all been judged by this version of the rule.
	version, through uint64
	learnt           []*imasig.Key
	failures         [classCount]failures
}

// failures are a tally's records of one class.
type failures struct {
	count uint64
	// kept are the first of them, so that a changed rule can judge them again.
	kept     []failure
	keptSize int
	// rest is a running hash of the others, and zero if there are none.
	rest uint64
	// untold are the first failures of the records in hand that have raised nothing: one in PCR 10, and one outside it.
	untold [2]*anomaly.Cause
}

type failure struct {
	subject
	record uint64
	pcr    uint32
}

// failureOverhead is about what a kept failure takes besides its bytes.
const failureOverhead = 48

func (f *failure) size() int {
	return failureOverhead + len(f.name) + len(f.Digest) + len(f.Signature) + len(f.buffer) + len(f.Algorithm)
}

// add counts a failure, and reports whether there was room to keep it.
func (fs *failures) add(f *failure, c class) (kept bool) {
	fs.count++
	if fs.keptSize+f.size() > classes[c].keptBytes {
		var seed [8]byte
		binary.LittleEndian.PutUint64(seed[:], fs.rest^xxhash.Sum64(f.name)*3^xxhash.Sum64(f.Digest))
		fs.rest = xxhash.Sum64(seed[:]) | 1
		return false
	}
	own := *f
	for _, field := range own.fields() {
		*field = bytes.Clone(*field)
	}
	fs.kept, fs.keptSize = append(fs.kept, own), fs.keptSize+f.size()
	return true
}

func (s *subject) fields() [5]*[]byte {
	return [...]*[]byte{&s.name, &s.Algorithm, &s.Digest, &s.Signature, &s.buffer}
}

func (st *state) find(rule string) *tally {
	if i := slices.IndexFunc(st.tallies, func(t *tally) bool { return t.rule == rule }); i >= 0 {
		return st.tallies[i]
	}
	return nil
}

// has reports whether some record fails with that kind of finding.
func (t *tally) has(kind anomaly.Kind) bool {
	for c := range classCount {
		if classes[c].kind == kind && t.failures[c].count > 0 {
			return true
		}
	}
	return false
}

func (t *tally) learn(key *imasig.Key) {
	if key != nil && len(t.learnt) < maxLearntKeys && !slices.ContainsFunc(t.learnt, key.Equal) {
		t.learnt = append(t.learnt, key)
	}
}
