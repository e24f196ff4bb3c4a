package device

import "iter"

// Present yields the present devices, the oldest first.
func (t *Tracker) Present() iter.Seq[*Device] {
	return func(yield func(*Device) bool) {
		for d := t.present.first; d != nil && yield(d); {
			d = d.next
		}
	}
}
