package sink

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go"

	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/placement"
	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/verify"
)

// columnBuffer holds one column block a table, and a connection of its own.
type columnBuffer struct {
	*blocks
	conn       *native.Conn
	server     string
	access     *schema.Access
	placement  *placement.Placement
	checkpoint []byte
}

// NewBuffer implements Store. Buffers share their memory, and a flush gives it back.
func (c *ClickHouse) NewBuffer() Buffer {
	return &columnBuffer{blocks: newBlocks(c.access), conn: c.newConn(), server: describe(c.options), access: c.access, placement: c.placement}
}

func (b *columnBuffer) Event(e *verify.Event) {
	b.events.Append(e)
	b.watermarks.Announce(&e.Origin, e.PCR)
}

func (b *columnBuffer) Measurement(m *verify.Measurement) {
	b.measurements.Append(m)
	b.watermarks.Announce(&m.Origin, m.PCR)
}

func (b *columnBuffer) Device(d *verify.DeviceState)  { b.devices.Append(d) }
func (b *columnBuffer) Watermark(w *verify.Watermark) { b.watermarks.Append(w) }
func (b *columnBuffer) Anomaly(a *verify.Anomaly)     { b.anomalies.Append(a) }
func (b *columnBuffer) Resend(_, _ string)            {}

func (b *columnBuffer) Size() int {
	total := 0
	for _, block := range b.all() {
		total += block.Size()
	}
	return total
}

func (b *columnBuffer) FlushRows(ctx context.Context) error { return b.flush(ctx, b.rowBlocks()) }

func (b *columnBuffer) FlushCheckpoints(ctx context.Context) error {
	return b.flush(ctx, b.stateBlocks())
}

func (b *columnBuffer) flush(ctx context.Context, blocks []*column.Block) error {
	for _, block := range blocks {
		if err := b.insert(ctx, block); err != nil {
			return err
		}
	}
	return nil
}

func (b *columnBuffer) insert(ctx context.Context, block *column.Block) error {
	if block.Rows() == 0 {
		return nil
	}
	if !b.access.CanWrite(block.Table) {
		block.Input.Reset()
		return nil
	}
	settings, err := b.placement.InsertSettings(ctx, b.conn, block.Table)
	if err == nil {
		err = b.conn.Do(ctx, ch.Query{Body: block.Input.Into(block.Table), Input: block.Input, Settings: settings})
	}
	if err != nil {
		return fmt.Errorf("ClickHouse %s: insert into %s: %w", b.server, block.Table, err)
	}
	block.Input.Reset()
	return nil
}

func (b *columnBuffer) Close() error {
	b.conn.Close()
	return nil
}
