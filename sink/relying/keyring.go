package relying

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// keyLife is how long a key is believed after the server has stopped publishing it.
const keyLife = time.Minute

// keyring holds the keys that answers may be signed with.
type keyring struct {
	// fetch is nil if the keys were given.
	fetch func(context.Context) ([]byte, error)

	mu      sync.Mutex
	set     jose.JSONWebKeySet
	fetched time.Time
}

func (k *keyring) find(ctx context.Context, id string) (jose.JSONWebKey, error) {
	k.mu.Lock()
	keys, stale := k.set.Key(id), time.Since(k.fetched) > keyLife
	k.mu.Unlock()
	if k.fetch != nil && (stale || len(keys) == 0) {
		var set jose.JSONWebKeySet
		text, err := k.fetch(ctx)
		if err == nil {
			err = json.Unmarshal(text, &set)
		}
		if err != nil {
			return jose.JSONWebKey{}, fmt.Errorf("fetch the keys: %w", err)
		}
		k.mu.Lock()
		k.set, k.fetched, keys = set, time.Now(), set.Key(id)
		k.mu.Unlock()
	}
	if len(keys) == 0 {
		return jose.JSONWebKey{}, fmt.Errorf("it is signed by the unknown key %.100q", id)
	}
	return keys[0], nil
}
