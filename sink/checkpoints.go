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

type largeCheckpoint struct {
	host string
	size uint64
}

// Checkpoints implements Store.
func (c *ClickHouse) Checkpoints(ctx context.Context, hosts []string, found func(host string, checkpoint []byte) error) error {
	large, err := c.readCheckpoints(ctx, hosts, fmt.Sprintf("if(size > %d, '', checkpoint)", smallCheckpoint), found)
	for err == nil && len(large) > 0 {
		var group []string
		for size := uint64(0); len(large) > 0 && (size == 0 || size+large[0].size <= checkpointBlockBytes); large = large[1:] {
			group, size = append(group, large[0].host), size+large[0].size
		}
		_, err = c.readCheckpoints(ctx, group, "checkpoint", found)
	}
	return err
}

// readCheckpoints returns the checkpoints that the expression leaves out.
func (c *ClickHouse) readCheckpoints(ctx context.Context, hosts []string, expression string, found func(string, []byte) error) ([]largeCheckpoint, error) {
	if len(hosts) == 0 {
		return nil, nil
	}
	var (
		wanted, host, content proto.ColStr
		size                  proto.ColUInt64
		large                 []largeCheckpoint
	)
	wanted.AppendArr(hosts)
	// The connection may run the query twice, and must not take found's error for its own.
	seen := make(map[string]bool, len(hosts))
	var refused error
	query := ch.Query{
		Body:          "SELECT host, length(checkpoint) AS size, " + expression + " AS content FROM host_rows FINAL WHERE host IN wanted",
		ExternalTable: "wanted",
		ExternalData:  []proto.InputColumn{{Name: "host", Data: &wanted}},
		Settings:      []ch.Setting{ch.SettingInt("max_block_size", checkpointBlockRows)},
		Result:        proto.Results{{Name: "host", Data: &host}, {Name: "size", Data: &size}, {Name: "content", Data: &content}},
		OnResult: func(context.Context, proto.Block) error {
			for i := 0; i < host.Rows() && refused == nil; i++ {
				id := host.Row(i)
				if seen[id] {
					continue
				}
				seen[id] = true
				if checkpoint := content.RowBytes(i); uint64(len(checkpoint)) == size[i] {
					refused = found(id, checkpoint)
				} else {
					large = append(large, largeCheckpoint{id, size[i]})
				}
			}
			return nil
		},
	}
	err := c.with(ctx, "read checkpoints", func(conn *native.Conn) error {
		if err := c.catchUp(ctx, conn, "host_rows"); err != nil {
			return err
		}
		return conn.Do(ctx, query)
	})
	if refused != nil {
		return nil, refused
	}
	return large, err
}
