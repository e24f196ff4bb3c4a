package standing

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/inventory"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/ingest/processor/internal/reload"
	"github.com/imaflow/imaflow/sink"
)

const pollInterval = time.Second

// A Source is a store that holds operators' actions.
type Source interface {
	Decisions(ctx context.Context, last *sink.Decisions) (*sink.Decisions, error)
}

// A Directory has the present Book. Any goroutine may call Load.
type Directory struct {
	inventory *reload.Value[inventory.Inventory]
	decisions atomic.Pointer[sink.Decisions]

	mu   sync.Mutex
	book *Book
}

// NewDirectory returns a directory in which no operator has decided anything.
func NewDirectory(listed *reload.Value[inventory.Inventory]) *Directory {
	d := &Directory{inventory: listed, book: new(Book)}
	d.decisions.Store(new(sink.Decisions))
	return d
}

// Load returns the same pointer until something changes.
func (d *Directory) Load() *Book {
	d.mu.Lock()
	defer d.mu.Unlock()
	if listed, decisions := d.inventory.Load(), d.decisions.Load(); listed != d.book.inventory || decisions != d.book.decisions {
		d.book = &Book{inventory: listed, decisions: decisions}
	}
	return d.book
}

// Read takes the decisions that the source has now.
func (d *Directory) Read(ctx context.Context, source Source) error {
	for {
		// Of two reads at once, the older must not come last.
		last := d.decisions.Load()
		if decisions, err := source.Decisions(ctx, last); err != nil || d.decisions.CompareAndSwap(last, decisions) {
			return err
		}
	}
}

// Follow reads again and again until ctx ends.
func (d *Directory) Follow(ctx context.Context, source Source, monitor *health.Monitor) {
	reading := monitor.Task("read actions")
	defer reading.End()
	for pace.Sleep(ctx, pollInterval) {
		_ = reading.Retry(ctx, health.StoreTimeout, func(ctx context.Context) error { return d.Read(ctx, source) })
	}
}
