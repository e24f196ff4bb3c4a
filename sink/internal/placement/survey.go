package placement

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// Server is what one address of a DSN leads to.
type Server struct {
	Address, Version string
	// Cloud is set for ClickHouse Cloud.
	Cloud bool

	// identity and engine are those of the table schema_versions, and empty if there is none.
	identity, engine string
	err              error
}

// Servers are in the order of the DSN.
type Servers []Server

// A database of the Ordinary engine gives its tables no UUID.
const describeServer = `SELECT version() AS version,
	any(toString(if(toUInt128(uuid) = 0, serverUUID(), uuid))) AS identity, any(engine) AS engine
FROM system.tables WHERE name = 'schema_versions' AND database = unhex('%x')`

func describe(ctx context.Context, conn *native.Conn, database string) (s Server) {
	var version, identity, engine proto.ColStr
	s.err = conn.Do(ctx, ch.Query{
		Body: fmt.Sprintf(describeServer, database),
		Result: proto.Results{
			{Name: "version", Data: &version}, {Name: "identity", Data: &identity}, {Name: "engine", Data: &engine},
		},
		Settings: []ch.Setting{{Key: "empty_result_for_aggregation_by_empty_set", Value: "0"}},
		OnResult: func(context.Context, proto.Block) error {
			if version.Rows() > 0 {
				s.Version, s.identity, s.engine = version.First(), identity.First(), engine.First()
			}
			return nil
		},
	})
	return s
}

// visit describes one address through a copy of an unused connection. The database may be missing.
func visit(ctx context.Context, conn native.Conn, address string) Server {
	defer conn.Close()
	database := conn.Options.Database
	conn.Addresses, conn.Options.Database = []string{address}, "system"
	server := describe(ctx, &conn, database)
	server.Address = address
	if server.err == nil {
		var modes []string
		modes, server.err = conn.Strings(ctx, "SELECT value FROM system.settings WHERE name = 'cloud_mode'")
		server.Cloud = slices.Contains(modes, "1")
	}
	return server
}

// Survey looks at every address of an unused connection. It fails if none answers.
func Survey(ctx context.Context, conn *native.Conn) (Servers, error) {
	servers := make(Servers, len(conn.Addresses))
	var visits sync.WaitGroup
	for i, address := range conn.Addresses {
		visits.Go(func() { servers[i] = visit(ctx, *conn, address) })
	}
	visits.Wait()
	var failures []error
	for _, server := range servers {
		if server.err == nil {
			return servers, nil
		}
		failures = append(failures, server.err)
	}
	return nil, errors.Join(failures...)
}

// Home returns the first server that has the schema, or else the first that answers.
func (s Servers) Home() Server {
	i := slices.IndexFunc(s, func(server Server) bool { return server.err == nil && server.identity != "" })
	if i < 0 {
		i = slices.IndexFunc(s, func(server Server) bool { return server.err == nil })
	}
	return s[i]
}

// HomeFirst returns the addresses, starting with Home's.
func (s Servers) HomeFirst() []string {
	addresses := []string{s.Home().Address}
	for _, server := range s {
		if server.Address != addresses[0] {
			addresses = append(addresses, server.Address)
		}
	}
	return addresses
}

// Seek returns the first address of an unused connection that has the schema, or else all of them.
func Seek(ctx context.Context, conn *native.Conn) []string {
	for _, address := range conn.Addresses {
		if visit(ctx, *conn, address).identity != "" {
			return []string{address}
		}
	}
	return conn.Addresses
}
