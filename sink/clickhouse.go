package sink

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/placement"
	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/verify"
)

// ErrIncompatible is in the chain of an error that trying again will not cure: the server is too
// old, or the database has a newer schema, another layout, or someone else's tables. It was left as it was.
var ErrIncompatible = schema.ErrIncompatible

const (
	// readers is how many reads run at once.
	readers    = 4
	secretSize = 32
)

// ClickHouse is a Store in a ClickHouse database. Its connections come back by themselves.
type ClickHouse struct {
	options   *clickhouse.Options
	placement *placement.Placement
	access    *schema.Access
	idle      chan *native.Conn
}

var _ Store = (*ClickHouse)(nil)

func (c *ClickHouse) newConn() *native.Conn {
	conn := newConn(c.options, c.placement.Settings()...)
	conn.Admit = c.placement.Admit
	return conn
}

// with lends use one of the store's connections.
func (c *ClickHouse) with(ctx context.Context, what string, use func(*native.Conn) error) error {
	select {
	case conn := <-c.idle:
		defer func() { c.idle <- conn }()
		if err := use(conn); err != nil {
			return fmt.Errorf("ClickHouse %s: %s: %w", describe(c.options), what, err)
		}
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// catchUp waits until this replica has what other processors wrote through other replicas.
func (c *ClickHouse) catchUp(ctx context.Context, conn *native.Conn, table string) error {
	return c.placement.CatchUp(ctx, conn, table)
}

// Overdue implements Store.
func (c *ClickHouse) Overdue(ctx context.Context, partitions []int32, now time.Time, limit int) ([]string, error) {
	if len(partitions) == 0 || limit <= 0 {
		return nil, nil
	}
	var hosts []string
	err := c.with(ctx, "find overdue hosts", func(conn *native.Conn) (err error) {
		hosts, err = conn.Strings(ctx, fmt.Sprintf(`SELECT host FROM host_rows FINAL
			WHERE kafka_partition IN (%s) AND toUnixTimestamp64Milli(deadline) BETWEEN 1 AND %d
			ORDER BY deadline, host LIMIT %d`, sqlList(partitions), now.UnixMilli(), limit))
		return err
	})
	return hosts, err
}

func sqlList(partitions []int32) string {
	list := make([]string, len(partitions))
	for i, partition := range partitions {
		list[i] = strconv.Itoa(int(partition))
	}
	return strings.Join(list, ", ")
}

// CountHosts implements Store.
func (c *ClickHouse) CountHosts(ctx context.Context, partitions []int32) (map[verify.Status]uint64, error) {
	if len(partitions) == 0 {
		return map[verify.Status]uint64{}, nil
	}
	return countBy[verify.Status](ctx, c, "count hosts", "SELECT CAST(status AS String) AS name, count() AS hosts FROM host_rows FINAL "+
		"WHERE kafka_partition IN ("+sqlList(partitions)+") GROUP BY name")
}

// BeaconSecret implements Store. The secret travels as data, so it is in no query log.
func (c *ClickHouse) BeaconSecret(ctx context.Context) ([]byte, error) {
	var secret []byte
	err := c.with(ctx, "read the beacon secret", func(conn *native.Conn) error {
		// A processor that loses the race may hear so before the winner's row can be read.
		for attempt := range 20 {
			if err := c.catchUp(ctx, conn, "beacon_secret"); err != nil {
				return err
			}
			stored, err := conn.Strings(ctx, "SELECT secret FROM beacon_secret ORDER BY secret LIMIT 1")
			if err != nil {
				return err
			}
			if len(stored) > 0 {
				secret = []byte(stored[0])
				return nil
			}
			if err := offerSecret(ctx, conn); err != nil {
				return err
			}
			time.Sleep(time.Duration(attempt) * 20 * time.Millisecond)
		}
		return errors.New("none is stored and none is accepted: run TRUNCATE TABLE beacon_secret")
	})
	return secret, err
}

func offerSecret(ctx context.Context, conn *native.Conn) error {
	secret := make([]byte, secretSize)
	_, _ = rand.Read(secret) // It never fails.
	var offer proto.ColStr
	offer.AppendBytes(secret)
	return conn.Do(ctx, ch.Query{
		Body:  "INSERT INTO beacon_secret (secret) VALUES",
		Input: proto.Input{{Name: "secret", Data: &offer}},
		Settings: []ch.Setting{
			ch.SettingInt("insert_deduplicate", 1),
			{Key: "insert_deduplication_token", Value: "beacon", Important: true},
		},
	})
}

// Close waits for reads in progress and drops the store's connections. Buffers have their own.
func (c *ClickHouse) Close() error {
	for range readers {
		conn := <-c.idle
		conn.Close()
		defer func() { c.idle <- conn }()
	}
	return nil
}
