package multihash

import "crypto"

const (
	blockSize = 64
	// maxGroupBlocks bounds one call into assembly, which the runtime cannot preempt.
	maxGroupBlocks = 1 << 14
	// maxLaneBytes is the longest message that a lane takes, for the same reason.
	maxLaneBytes = 64 << 10
)

// blocksFor counts the blocks of a padded message.
func blocksFor(length int) int { return (length+8)>>6 + 1 }

// load describes a set of messages.
type load struct{ messages, blocks, longest int }

func (l load) with(length int) load {
	return load{l.messages + 1, l.blocks + blocksFor(length), max(l.longest, length)}
}

func (r *routines) sum(alg crypto.Hash, dst []byte, messages [][]byte) {
	if len(r.sums) == 0 || len(messages) < 2 {
		sumStd(alg, dst, messages)
		return
	}
	size := alg.Size()
	for len(messages) > 0 {
		var all load
		for _, message := range messages {
			if all = all.with(len(message)); all.blocks >= maxGroupBlocks {
				break
			}
		}
		group := messages[:all.messages]
		id, longest := r.planSum(group, all)
		if longest >= 0 {
			id.sum(alg, dst, group, longest)
		}
		if longest < all.longest {
			for i, message := range group {
				if len(message) > longest {
					sumOne(alg, dst[i*size:], message)
				}
			}
		}
		dst, messages = dst[len(group)*size:], messages[len(group):]
	}
}

// planSum chooses a routine and the longest message to give it, or -1 for none.
// The rest go to the standard library, since a message much longer than the
// others would keep all lanes running for the sake of one.
func (r *routines) planSum(messages [][]byte, all load) (id routineID, longest int) {
	best, longest := r.std.of(all), -1
	taken := all
	if all.longest > maxLaneBytes {
		taken = loadUpTo(messages, maxLaneBytes)
	}
	for taken.messages > 1 {
		rest := r.std.of(all) - r.std.of(taken)
		for _, routine := range r.sums {
			if cost := rest + routine.sumCost(taken); cost < best {
				best, id, longest = cost, routine.id, taken.longest
			}
		}
		// Stop once leaving out the longest could not save more than it costs.
		blocks := blocksFor(taken.longest)
		if blocks <= 2 || blocks*2*maxLanes <= taken.blocks || rest+blocks*r.std.block >= best {
			break
		}
		taken = loadUpTo(messages, taken.longest/2)
	}
	return id, longest
}

func loadUpTo(messages [][]byte, longest int) (l load) {
	for _, message := range messages {
		if len(message) <= longest {
			l = l.with(len(message))
		}
	}
	return l
}

// sumCost expects lanes to run out of work halfway through the longest message.
func (r routine) sumCost(l load) int {
	steps := blocksFor(l.longest)
	if l.messages > r.lanes {
		steps = max(steps, l.blocks/r.lanes+steps/2)
	}
	return steps*r.cost + r.cost/2 // and to take half a step to set up
}
