package registrar

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/imaflow/imaflow/decode/ek"
)

const (
	countInterval = 5 * time.Second
	countTimeout  = 30 * time.Second
	// storeDelay is how long after its answer a host is sure to be in a count.
	storeDelay = 30 * time.Second
)

// Lobby bounds the pending hosts, by withholding challenges from more. No answer is accepted or
// refused by it, so a message that is read again enrols the same keys.
type Lobby struct {
	limit int
	read  func(context.Context) (map[string]ek.Fingerprint, error)

	mu sync.Mutex
	// stored is the store's last count, which is made again only while strangers come.
	stored int
	wanted bool
	// invited holds the strangers that may become pending or have just done so.
	invited map[string]invitation
	// names has one name under which each endorsement key waits.
	names map[ek.Fingerprint]string
}

type invitation struct {
	until time.Time
	// proved is zero until the host has answered.
	proved ek.Fingerprint
}

// NewLobby returns a lobby for that many. Read gives the pending hosts in the store, with their keys.
func NewLobby(limit int, read func(context.Context) (map[string]ek.Fingerprint, error)) *Lobby {
	return &Lobby{limit: limit, read: read, invited: make(map[string]invitation), names: make(map[ek.Fingerprint]string)}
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
	stored, err := l.read(ctx)
	if err != nil {
		return err
	}
	names := make(map[ek.Fingerprint]string, len(stored))
	for host, key := range stored {
		names[key] = min(host, cmp.Or(names[key], host))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stored, l.wanted, l.names = len(stored), false, names
	maps.DeleteFunc(l.invited, func(_ string, i invitation) bool { return now.After(i.until) })
	for host, i := range l.invited {
		if i.proved != (ek.Fingerprint{}) {
			names[i.proved] = cmp.Or(names[i.proved], host)
		}
	}
	return nil
}

func (l *Lobby) admit(host string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wanted = true
	if _, again := l.invited[host]; !again && l.stored+len(l.invited) >= l.limit {
		return false
	}
	l.invited[host] = invitation{until: time.Now().Add(challengeLife)}
	return true
}

// answered notes a right answer, and returns a name under which its key waits, or "".
func (l *Lobby) answered(host string, key ek.Fingerprint) (waitingAs string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, ok := l.invited[host]; ok {
		l.invited[host], l.names[key] = invitation{time.Now().Add(storeDelay), key}, cmp.Or(l.names[key], host)
	}
	return l.names[key]
}
