package attest

import (
	"iter"
	"sync"

	"github.com/imaflow/imaflow/verify/multihash"
)

// A schedule cuts a round into waves.
type schedule struct {
	mark *roundMark
	// following[i] is the next batch of the same host as batch i, or zero.
	following []int
	// ready holds the batches whose host has no earlier one left, in order.
	ready []int
}

// A roundMark tells the hosts that the present round has met from those of any other.
type roundMark struct{ _ byte }

// abandoned reports whether the last round did not finish, and if so forgets its marks on hosts.
func (s *schedule) abandoned() bool {
	unfinished := len(s.ready) > 0
	if s.mark == nil || unfinished {
		s.mark, s.ready = new(roundMark), s.ready[:0]
	}
	return unfinished
}

func (s *schedule) finish() { s.ready = s.ready[:0] }

// waves yields the positions of each wave's batches.
func (s *schedule) waves(batches []Batch) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		s.chain(batches)
		for done := 0; done < len(s.ready); {
			wave := cutWave(batches, s.ready[done:])
			if !yield(wave) {
				return
			}
			done += len(wave)
			for _, index := range wave {
				if next := s.following[index]; next != 0 {
					s.ready = append(s.ready, next)
				} else {
					batches[index].Host.round = nil
				}
			}
		}
	}
}

// chain readies each host's first batch, and chains its others behind it.
func (s *schedule) chain(batches []Batch) {
	s.following = append(s.following[:0], make([]int, len(batches))...)
	for i := range batches {
		h := batches[i].Host
		if h.round == s.mark {
			s.following[h.lastBatch] = i
		} else {
			s.ready = append(s.ready, i)
		}
		h.round, h.lastBatch = s.mark, i
	}
}

// waveStep is how many PCR chains are worth running side by side. The SHA extensions take two. With
// sixteen lanes, staying in the cache is worth more than filling the second eight.
var waveStep = sync.OnceValue(func() int {
	if kernel, _ := multihash.Kernel(); kernel == "shani" || kernel == "std" {
		return 2
	}
	return 8
})

func cutWave(batches []Batch, ready []int) []int {
	size, step := 0, waveStep()
	for n, index := range ready {
		if n == waveBatches || size >= waveBytes && (n%step == 0 || size >= largestWave) {
			return ready[:n]
		}
		size += len(batches[index].Records)
	}
	return ready
}
