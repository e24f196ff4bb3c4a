package multihash

import "crypto"

// maxSteps bounds one call into assembly, which the runtime cannot preempt.
const maxSteps = 512

// A cursor is a chain in progress.
type cursor struct {
	chain int // its index
	done  int // bytes of Values filled in
	steps int // extends to go
}

// value returns the chain's value once done bytes of Values are filled in.
func (c *Chain) value(done, size int) []byte {
	if done == 0 {
		return c.Start
	}
	return c.Values[done-size : done]
}

// extend runs a set of chains until the shortest ends, replaces it, and goes
// on. As the chains run out it changes to narrower routines.
func (r *routines) extend(alg crypto.Hash, chains []Chain) {
	size, width := alg.Size(), 1
	if len(r.extends) > 0 {
		width = r.extends[0].lanes
	}
	var (
		cursors                 [maxLanes]cursor
		starts, digests, values [maxLanes]*byte
	)
	for active, next := 0, 0; ; {
		for ; active < width && next < len(chains); next++ {
			if steps := chains[next].steps(size); steps > 0 {
				cursors[active] = cursor{chain: next, steps: steps}
				active++
			}
		}
		if active == 0 {
			return
		}
		routine, ok := r.planExtend(active, size)
		if !ok {
			active--
			c, done := &chains[cursors[active].chain], cursors[active].done
			extendStd(alg, c.value(done, size), c.Digests[done:], c.Values[done:])
			continue
		}

		used, steps := min(active, routine.lanes), maxSteps
		for i, at := range cursors[:used] {
			c := &chains[at.chain]
			starts[i], digests[i], values[i] = &c.value(at.done, size)[0], &c.Digests[at.done], &c.Values[at.done]
			steps = min(steps, at.steps)
		}
		// Spare lanes repeat the first, and write the same values to the same place.
		for i := used; i < routine.lanes; i++ {
			starts[i], digests[i], values[i] = starts[0], digests[0], values[0]
		}
		routine.id.extend(alg, &starts, &digests, &values, steps)

		// Drop the chains that ended, without a branch that short chains would mispredict.
		kept := 0
		for i, at := range cursors[:active] {
			if i < used {
				at.done, at.steps = at.done+steps*size, at.steps-steps
			}
			cursors[kept] = at
			kept += min(at.steps, 1)
		}
		active = kept
	}
}

// planExtend returns the routine that is cheapest for an extend when so many
// chains can run at once, or false if that is the standard library.
func (r *routines) planExtend(chains, size int) (best routine, ok bool) {
	best = routine{lanes: 1, cost: r.std.of(load{}.with(2 * size))}
	for _, other := range r.extends {
		if other.cost*min(chains, best.lanes) < best.cost*min(chains, other.lanes) {
			best, ok = other, true
		}
	}
	return best, ok
}
