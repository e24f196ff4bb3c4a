package processor

import (
	"context"
	"slices"
	"sync"

	"github.com/imaflow/imaflow/ingest/internal/inventory"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/reload"
	"github.com/imaflow/imaflow/ingest/processor/internal/standing"
)

func (p *processor) watchInventory(ctx context.Context, tasks *sync.WaitGroup) (err error) {
	listed := reload.Fixed[inventory.Inventory](nil)
	if p.InventoryFile != "" {
		listed, err = reload.Watch(ctx, tasks, reload.Source[inventory.Inventory]{
			Name: "inventory", Path: p.InventoryFile, Valid: p.metrics.InventoryValid, Log: p.log,
			Parse: func(data []byte, _ reload.OpenFunc) (*inventory.Inventory, error) { return inventory.Parse(data) },
		})
		if err != nil {
			return err
		}
	}
	p.standings = standing.NewDirectory(listed)
	if policy := p.policy.Load(); policy != nil {
		for _, label := range policy.Labels() {
			if !slices.Contains(listed.Load().LabelNames(), label) {
				p.log.Warn("a rule selects hosts by a label that no inventory gives, so it applies to none", "label", label)
			}
		}
	}
	return nil
}

// followActions reads operators' actions before any host is judged, and then for as long as background lasts.
func (p *processor) followActions(ctx, background context.Context, tasks *sync.WaitGroup) error {
	source, ok := p.Store.(standing.Source)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, health.StoreTimeout)
	defer cancel()
	if err := p.standings.Read(ctx, source); err != nil {
		return err
	}
	tasks.Go(func() { p.standings.Follow(background, source, p.health) })
	return nil
}

// catchUpWithActions keeps a new owner from undoing what the last one has applied. It gives up only when ctx ends.
func (p *processor) catchUpWithActions(ctx context.Context) {
	if source, ok := p.Store.(standing.Source); ok {
		reading := p.health.Task("read actions")
		defer reading.End()
		_ = reading.Retry(ctx, health.StoreTimeout, func(ctx context.Context) error { return p.standings.Read(ctx, source) })
	}
}
