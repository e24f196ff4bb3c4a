package sink

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// The server cuts an answer into blocks by rows alone, and a block is held whole. So the first
// query gives only the size of a large checkpoint, and later ones ask for a block's bytes of those.
const (
	checkpointBlockRows  = 1024
	checkpointBlockBytes = 32 << 20
	smallCheckpoint      = checkpointBlockBytes / checkpointBlockRows
)

// A checkpointTable has the columns host, kafka_partition and checkpoint.
type checkpointTable struct {
	name string
	// isWanted finds the rows whose keys are in the table `wanted`.
	isWanted string
}

var (
	hostTable = checkpointTable{"host_rows", "host IN (SELECT host FROM wanted)"}
	baseTable = checkpointTable{"base_rows", "(kafka_partition, host) IN wanted"}
)

type storedKey struct {
	partition int32
	host      string
}

type largeCheckpoint struct {
	storedKey
	size uint64
}

// A selection chooses rows by a condition, which may refer to the wanted keys.
type selection struct {
	condition string
	wanted    []storedKey
	largeToo  bool
}

// readAll calls found once for each of the keys that has a row.
func (c *ClickHouse) readAll(ctx context.Context, table checkpointTable, wanted []storedKey, found func(storedKey, []byte) error) error {
	if len(wanted) == 0 {
		return nil
	}
	large, err := c.read(ctx, table, selection{condition: table.isWanted, wanted: wanted}, found)
	for err == nil && len(large) > 0 {
		var group []storedKey
		for size := uint64(0); len(large) > 0 && (size == 0 || size+large[0].size <= checkpointBlockBytes); large = large[1:] {
			group, size = append(group, large[0].storedKey), size+large[0].size
		}
		_, err = c.read(ctx, table, selection{condition: table.isWanted, wanted: group, largeToo: true}, found)
	}
	return err
}

func (s *selection) query(table checkpointTable) ch.Query {
	content := fmt.Sprintf("if(size > %d, '', checkpoint)", smallCheckpoint)
	if s.largeToo {
		content = "checkpoint"
	}
	query := ch.Query{
		Body: "SELECT kafka_partition, host, length(checkpoint) AS size, " + content + " AS content FROM " + table.name + " FINAL WHERE " + s.condition,
		// With more threads, FINAL reads the granules at the edges of their shares twice.
		Settings: []ch.Setting{ch.SettingInt("max_block_size", checkpointBlockRows), ch.SettingInt("max_threads", 1)},
	}
	if len(s.wanted) > 0 {
		partitions, hosts := new(proto.ColInt32), new(proto.ColStr)
		for _, key := range s.wanted {
			partitions.Append(key.partition)
			hosts.Append(key.host)
		}
		query.ExternalTable = "wanted"
		query.ExternalData = []proto.InputColumn{{Name: "kafka_partition", Data: partitions}, {Name: "host", Data: hosts}}
	}
	return query
}

// read returns the checkpoints that it leaves out for their size.
func (c *ClickHouse) read(ctx context.Context, table checkpointTable, s selection, found func(storedKey, []byte) error) ([]largeCheckpoint, error) {
	var (
		partition     proto.ColInt32
		host, content proto.ColStr
		size          proto.ColUInt64
		large         []largeCheckpoint
	)
	// The connection may run the query twice, and must not take found's error for its own.
	seen := make(map[string]bool, len(s.wanted))
	var refused error
	query := s.query(table)
	query.Result = proto.Results{
		{Name: "kafka_partition", Data: &partition}, {Name: "host", Data: &host}, {Name: "size", Data: &size}, {Name: "content", Data: &content},
	}
	query.OnResult = func(context.Context, proto.Block) error {
		for i := 0; i < host.Rows() && refused == nil; i++ {
			key := storedKey{partition[i], host.Row(i)}
			// A host can have a base in each partition, and a joiner takes none twice.
			if table == hostTable {
				if seen[key.host] {
					continue
				}
				seen[key.host] = true
			}
			if checkpoint := content.RowBytes(i); uint64(len(checkpoint)) == size[i] {
				refused = found(key, checkpoint)
			} else {
				large = append(large, largeCheckpoint{key, size[i]})
			}
		}
		return nil
	}
	err := c.with(ctx, "read checkpoints", func(conn *native.Conn) error {
		if err := c.catchUp(ctx, conn, table.name); err != nil {
			return err
		}
		return conn.Do(ctx, query)
	})
	if refused != nil {
		return nil, refused
	}
	return large, err
}
