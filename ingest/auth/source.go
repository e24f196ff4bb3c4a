package auth

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"sync"
	"time"
)

// Source returns the present credentials. Its errors must not quote them.
type Source func(context.Context) ([]byte, error)

// Command returns a source that runs a program, with no shell, and takes its standard output.
func Command(name string, args ...string) Source {
	return func(ctx context.Context) ([]byte, error) {
		command := exec.CommandContext(ctx, name, args...)
		command.WaitDelay = time.Second
		output, err := command.Output()
		if err != nil {
			// What it printed may hold a secret.
			return nil, fmt.Errorf("%s failed: %w: run it by hand to see why", name, err)
		}
		return output, nil
	}
}

const (
	// Credentials are kept for half the time that they have left, so that a session, which is renewed
	// later than that, gets new ones. The bounds are for those that are revoked or do not say when they end.
	shortestKeep = time.Second
	longestKeep  = 5 * time.Minute
)

// cache spares the source a call for each connection.
type cache[T any] struct {
	source Source
	// parse returns a zero time if the credentials do not say when they expire.
	parse func(data []byte) (value T, expires time.Time, err error)

	mu               sync.Mutex
	value            T
	refresh, expires time.Time
}

func (c *cache[T]) get(ctx context.Context) (T, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Now().Before(c.refresh) {
		return c.value, nil
	}
	var value T
	var expires time.Time
	data, err := c.source(ctx)
	if err == nil {
		value, expires, err = c.parse(bytes.TrimSpace(data))
	}
	switch {
	case err == nil:
		c.value, c.expires = value, expires
	case time.Now().After(c.expires):
		return value, fmt.Errorf("cannot get the credentials for Kafka: %w", err)
	}
	// If the source is down, the old credentials serve until they expire.
	c.refresh = time.Now().Add(min(max(time.Until(c.expires)/2, shortestKeep), longestKeep))
	return c.value, nil
}

func (c *cache[T]) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refresh, c.expires = time.Time{}, time.Time{}
}
