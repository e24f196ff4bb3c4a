package sink

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/placement"
	"github.com/imaflow/imaflow/sink/internal/schema"
)

const (
	minRetention = time.Hour
	maxRetention = 50 * 365 * 24 * time.Hour // DateTime ends in 2106, and a TTL past that wraps around.
)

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
	c, log := &ClickHouse{options: options, idle: make(chan *native.Conn, readers)}, cmp.Or(config.Logger, slog.Default())
	if err := c.prepare(ctx, config, log); err != nil {
		return nil, fmt.Errorf("ClickHouse %s: %w%s", describe(options), err, advice(err))
	}
	for range readers {
		c.idle <- c.newConn()
	}
	c.reportLacks(log)
	return c, nil
}

func (c *ClickHouse) prepare(ctx context.Context, config Config, log *slog.Logger) error {
	servers, err := placement.Survey(ctx, newConn(c.options))
	if err != nil {
		return err
	}
	home := servers.Home()
	if err := schema.CheckServer(home.Version); err != nil {
		return err
	}
	layout := schema.Layout{Cluster: config.Cluster}
	if home.Cloud {
		// It shares every table between its servers unasked, and takes no arguments for that.
		layout.Cluster = ""
	}
	// A migration stays on one server.
	conn := newConn(c.options, placement.MigrationSettings(layout.Cluster != "")...)
	conn.Addresses = []string{home.Address}
	defer conn.Close()
	if err := ensureDatabase(ctx, *conn, layout); err != nil {
		return err
	}
	if c.access, err = layout.Migrate(ctx, conn); err != nil {
		return err
	}
	if config.Retention != 0 {
		if err := layout.SetRetention(ctx, conn, c.access, config.Retention); err != nil {
			return err
		}
	}
	var written []string
	for _, block := range newBlocks(c.access).all() {
		if c.access.CanWrite(block.Table) {
			written = append(written, block.Table)
		}
	}
	if c.placement, err = placement.Find(ctx, conn, written); err != nil {
		return err
	}
	if lack := c.placement.Lack; lack != "" {
		c.access.Lack("inserts that wait for every live replica", lack)
	}
	c.options.Addr = servers.HomeFirst()
	if others := c.placement.Strangers(servers); len(others) > 0 {
		log.Warn("the tables are not replicated, and other addresses in the DSN may lead to other servers: "+
			"they will not be used unless they hold this very database. Remove them, or see --clickhouse-cluster",
			"using", home.Address, "others", strings.Join(others, ","))
	}
	return nil
}

// ensureDatabase looks before it creates, which takes a grant that a processor can do without.
// It is given a copy of a connection that has not yet been used.
func ensureDatabase(ctx context.Context, conn native.Conn, layout schema.Layout) error {
	defer conn.Close()
	database := conn.Options.Database
	conn.Options.Database = "system"
	names, err := conn.Strings(ctx, "SELECT name FROM system.databases")
	if err != nil || slices.Contains(names, database) {
		return err
	}
	if err := layout.Exec(ctx, &conn, "CREATE DATABASE IF NOT EXISTS "+schema.Quote(database)+" "+layout.OnCluster()); err != nil {
		return fmt.Errorf("create the database: %w", err)
	}
	return nil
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
