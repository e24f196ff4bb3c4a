package sink

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/verify"
)

// ErrIncompatible is in the chain of an error that trying again will not cure: the database has
// a newer schema, another layout, or someone else's tables. It was left as it was.
var ErrIncompatible = schema.ErrIncompatible

const (
	// readers is how many reads run at once.
	readers      = 4
	secretSize   = 32
	minRetention = time.Hour
	maxRetention = 50 * 365 * 24 * time.Hour // DateTime ends in 2106, and a TTL past that wraps around.
)

// ClickHouse is a Store in a ClickHouse database. Its connections come back by themselves.
type ClickHouse struct {
	options *clickhouse.Options
	layout  schema.Layout
	access  *schema.Access
	idle    chan *native.Conn
}

var _ Store = (*ClickHouse)(nil)

// OpenClickHouse connects, creates the database if it is missing, and migrates its schema.
// Several processors may do so at once. What was added to the schema since its first version is
// left out, with one warning, where the user lacks the grants for it.
func OpenClickHouse(ctx context.Context, config Config) (*ClickHouse, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	if config.Retention != 0 && (config.Retention < minRetention || config.Retention > maxRetention) {
		return nil, fmt.Errorf("a retention of %v is not between one hour and 50 years", config.Retention)
	}
	c := &ClickHouse{options: options, layout: schema.Layout{Cluster: config.Cluster}, idle: make(chan *native.Conn, readers)}
	if err := c.prepare(ctx, config.Retention); err != nil {
		return nil, fmt.Errorf("ClickHouse %s: %w%s", describe(options), err, advice(err))
	}
	for range readers {
		c.idle <- c.newConn()
	}
	c.reportLacks(cmp.Or(config.Logger, slog.Default()))
	return c, nil
}

// reportLacks says once what this user cannot use, of all that was added since schema version 1.
func (c *ClickHouse) reportLacks(log *slog.Logger) {
	for _, block := range newBlocks(c.access).all() {
		if c.access.CanRead(block.Table) && !c.access.CanWrite(block.Table) {
			c.access.Lack("table "+block.Table, "needs GRANT INSERT")
		}
	}
	if len(c.access.Lacks) > 0 {
		log.Warn("going on without part of the ClickHouse schema: run deploy/clickhouse/grants.sql again, then restart",
			"lacks", strings.Join(c.access.Lacks, "; "))
	}
}

func (c *ClickHouse) newConn() *native.Conn { return newConn(c.options, c.layout.Cluster != "") }

func (c *ClickHouse) prepare(ctx context.Context, retention time.Duration) error {
	if err := c.ensureDatabase(ctx); err != nil {
		return err
	}
	conn := c.newConn()
	defer conn.Close()
	var err error
	if c.access, err = c.layout.Migrate(ctx, conn); err != nil || retention == 0 {
		return err
	}
	return c.layout.SetRetention(ctx, conn, c.access, retention)
}

// ensureDatabase looks before it creates, which takes a grant that a processor can do without.
func (c *ClickHouse) ensureDatabase(ctx context.Context) error {
	conn := c.newConn()
	defer conn.Close()
	conn.Options.Database = "system"
	names, err := conn.Strings(ctx, "SELECT name FROM system.databases")
	if err != nil || slices.Contains(names, c.options.Auth.Database) {
		return err
	}
	statement := "CREATE DATABASE IF NOT EXISTS " + schema.Quote(c.options.Auth.Database) + " " + c.layout.OnCluster()
	if err := c.layout.Exec(ctx, conn, statement); err != nil {
		return fmt.Errorf("create the database: %w", err)
	}
	return nil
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
	if c.layout.Cluster == "" {
		return nil
	}
	return conn.Exec(ctx, "SYSTEM SYNC REPLICA "+table+" LIGHTWEIGHT")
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
	counts := map[verify.Status]uint64{}
	if len(partitions) == 0 {
		return counts, nil
	}
	var (
		status proto.ColStr
		hosts  proto.ColUInt64
	)
	query := ch.Query{
		Body: "SELECT CAST(status AS String) AS name, count() AS hosts FROM host_rows FINAL WHERE kafka_partition IN (" +
			sqlList(partitions) + ") GROUP BY name",
		Result: proto.Results{{Name: "name", Data: &status}, {Name: "hosts", Data: &hosts}},
		OnResult: func(context.Context, proto.Block) error {
			for i, n := range hosts {
				counts[verify.Status(status.Row(i))] = n
			}
			return nil
		},
	}
	return counts, c.with(ctx, "count hosts", func(conn *native.Conn) error { return conn.Do(ctx, query) })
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
