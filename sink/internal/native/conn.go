// Package native is a ClickHouse connection that comes back after it breaks.
package native

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"
)

// Conn dials when it is first used, and again after a failure. It serves one goroutine at a time.
type Conn struct {
	// Options serve for each of Addresses, which are tried in turn.
	Options   ch.Options
	Addresses []string
	// Timeout bounds one statement, so that a server that hangs is an error.
	Timeout time.Duration
	// Admit, unless nil, readies or refuses each new connection before it is used.
	Admit func(ctx context.Context, fresh *Conn) error

	client *ch.Client
	next   int
}

// Do runs a query that is safe to repeat.
func (c *Conn) Do(ctx context.Context, q ch.Query) error {
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	// Servers and middleboxes close idle connections, and only using one shows it.
	reused := c.client != nil
	err := c.do(ctx, q)
	if err != nil && reused && ctx.Err() == nil && !ch.IsException(err) {
		err = c.do(ctx, q)
	}
	return err
}

// Exec runs a statement that has no input and no result.
func (c *Conn) Exec(ctx context.Context, statement string) error {
	return c.Do(ctx, ch.Query{Body: statement})
}

func (c *Conn) do(ctx context.Context, q ch.Query) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if c.client == nil {
		if err := c.dial(ctx); err != nil {
			return err
		}
	}
	client := c.client
	// Hang up instead of letting ch-go cancel: it would not notice while blocked in a write.
	stop := context.AfterFunc(ctx, func() { _ = client.Close() })
	err := client.Do(context.WithoutCancel(ctx), q)
	if !stop() || err != nil {
		c.Close()
	}
	if err != nil {
		c.next++
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return plain(err)
}

func (c *Conn) dial(ctx context.Context) error {
	var failures []error
	for range c.Addresses {
		options := c.Options
		options.Address = c.Addresses[c.next%len(c.Addresses)]
		client, err := c.connect(ctx, options)
		if err == nil {
			c.client = client
			return nil
		}
		failures = append(failures, fmt.Errorf("connect to %s: %w", options.Address, plain(err)))
		c.next++
	}
	return cmp.Or(errors.Join(failures...), errors.New("the connection was lost"))
}

func (c *Conn) connect(ctx context.Context, options ch.Options) (*ch.Client, error) {
	client, err := ch.Dial(ctx, options)
	if err != nil || c.Admit == nil {
		return client, err
	}
	// With no address of its own, it cannot move to another server.
	fresh := &Conn{Timeout: c.Timeout, client: client}
	if err := c.Admit(ctx, fresh); err != nil {
		fresh.Close()
		return nil, err
	}
	return client, nil
}

// plain strips the client's account of its own call stack from what the server said.
func plain(err error) error {
	if exception, ok := ch.AsException(err); ok {
		return exception
	}
	return err
}

// Close drops the connection, if there is one.
func (c *Conn) Close() {
	if c.client != nil {
		_ = c.client.Close() // Nothing is in flight, and it may be closed already.
		c.client = nil
	}
}

// Strings runs a query whose result is one String column.
func (c *Conn) Strings(ctx context.Context, query string) ([]string, error) {
	var (
		block  proto.ColStr
		values []string
	)
	err := c.Do(ctx, ch.Query{
		Body:   query,
		Result: proto.ResultColumn{Data: &block},
		OnResult: func(context.Context, proto.Block) error {
			for i := range block.Rows() {
				values = append(values, block.Row(i))
			}
			return nil
		},
	})
	return values, err
}
