package processor

import (
	"context"
	"slices"
	"strconv"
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
			Name: "inventory", Path: p.InventoryFile, Valid: p.metrics.InventoryValid, Log: p.log, Warnings: p.lackedLabels,
			Parse: func(data []byte, _ reload.OpenFunc) (*inventory.Inventory, error) { return inventory.Parse(data) },
		})
		if err != nil {
			return err
		}
	} else {
		for _, warning := range p.lackedLabels(nil) {
			p.log.Warn(warning)
		}
	}
	p.standings = standing.NewDirectory(listed)
	return nil
}

// lackedLabels warns of the rules that select no host, so that their findings end and their hosts pass.
func (p *processor) lackedLabels(listed *inventory.Inventory) (warnings []string) {
	if policy := p.policy.Load(); policy != nil {
		for _, label := range policy.Labels() {
			if !slices.Contains(listed.LabelNames(), label) {
				warnings = append(warnings, "a rule selects hosts by the label "+strconv.Quote(label)+", which no inventory gives, so it applies to none")
			}
		}
	}
	return warnings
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
