package announce

import (
	"container/heap"
	"time"
)

// Renewals holds the hosts whose verdict must be published by some time, even if they send nothing.
// Its zero value is empty.
type Renewals struct{ queue renewalHeap }

type renewal struct {
	host string
	due  int64
}

// Add notes a host.
func (r *Renewals) Add(host string, due time.Time) {
	r.queue = append(r.queue, renewal{host, due.UnixMilli()})
	heap.Fix(&r.queue, len(r.queue)-1)
}

// Next takes a host whose time has come.
func (r *Renewals) Next(now time.Time) (host string, found bool) {
	if len(r.queue) == 0 || r.queue[0].due > now.UnixMilli() {
		return "", false
	}
	host = r.queue[0].host
	heap.Pop(&r.queue)
	return host, true
}

type renewalHeap []renewal

func (h *renewalHeap) Len() int           { return len(*h) }
func (h *renewalHeap) Less(i, j int) bool { return (*h)[i].due < (*h)[j].due }
func (h *renewalHeap) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *renewalHeap) Push(item any)      { *h = append(*h, item.(renewal)) }

// Pop returns nothing, since boxing the item would allocate.
func (h *renewalHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
