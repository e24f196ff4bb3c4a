package registrar

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"
)

const (
	countInterval = 5 * time.Second
	countTimeout  = 30 * time.Second
	// storeDelay is how long after its answer a host is sure to be in a count.
	storeDelay = 30 * time.Second
)

// Lobby bounds the pending hosts, by withholding challenges from more. An answer is never judged by
// it, so a message that is read again has the same effect.
type Lobby struct {
	limit int
	count func(context.Context) (int, error)

	mu sync.Mutex
	// stored is the store's last count, which is made again only while strangers come.
	stored int
	wanted bool
	// invited holds the strangers that may become pending or have just done so, and until when.
	invited map[string]time.Time
}

// NewLobby returns a lobby for that many. Count gives the number in the store.
func NewLobby(limit int, count func(context.Context) (int, error)) *Lobby {
	return &Lobby{limit: limit, count: count, invited: make(map[string]time.Time)}
}

// Run keeps the count current until ctx ends.
func (l *Lobby) Run(ctx context.Context, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(countInterval):
		}
		l.mu.Lock()
		wanted := l.wanted || len(l.invited) > 0
		l.mu.Unlock()
		if !wanted {
			continue
		}
		if err := l.Recount(ctx, time.Now()); err != nil && ctx.Err() == nil {
			log.Warn("cannot count the pending hosts", "error", err)
		}
	}
}

// Recount asks the store, and forgets the invitations that its answer stands for or that have lapsed.
func (l *Lobby) Recount(ctx context.Context, now time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	stored, err := l.count(ctx)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stored, l.wanted = stored, false
	maps.DeleteFunc(l.invited, func(_ string, until time.Time) bool { return now.After(until) })
	return nil
}

func (l *Lobby) admit(host string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wanted = true
	if _, again := l.invited[host]; !again && l.stored+len(l.invited) >= l.limit {
		return false
	}
	l.invited[host] = time.Now().Add(challengeLife)
	return true
}

func (l *Lobby) answered(host string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, ok := l.invited[host]; ok {
		l.invited[host] = time.Now().Add(storeDelay)
	}
}
