package processor

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/ingest/processor/internal/registrar"
)

// Enrolment sets how hosts enrol by their endorsement keys.
type Enrolment struct {
	// Roots, if set, demands that the key has a certificate that chains to one of them.
	Roots *ek.Roots
	// IgnoreDates accepts such a certificate whatever its dates.
	IgnoreDates bool
	// MaxPending (10,000) bounds the hosts that wait for approval.
	MaxPending int
}

// pendingReader is a store that keeps enrolments.
type pendingReader interface {
	PendingHosts(context.Context) (map[string]ek.Fingerprint, error)
}

// startRegistrar must come before the publisher runs.
func (p *processor) startRegistrar(ctx, background context.Context, tasks *sync.WaitGroup) error {
	pending := func(context.Context) (none map[string]ek.Fingerprint, err error) { return none, nil }
	if store, ok := p.Store.(pendingReader); ok {
		pending = store.PendingHosts
	}
	lobby := registrar.NewLobby(cmp.Or(p.Enrolment.MaxPending, 10_000), pending)
	if err := lobby.Recount(ctx, time.Now()); err != nil {
		return err
	}
	tasks.Go(func() { lobby.Run(background, p.sampled) })
	p.publisher.Enrols = p.InventoryFile != ""
	p.registrar = &registrar.Registrar{
		Secret: p.secret, Roots: p.Enrolment.Roots, IgnoreDates: p.Enrolment.IgnoreDates, Lobby: lobby, Send: p.publisher.Challenge, Log: p.sampled,
		OwnerOf: func(key ek.Fingerprint) string { return p.standings.Load().OwnerOf(key) },
	}
	return nil
}
