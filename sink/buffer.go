package sink

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go"

	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/rows"
	"github.com/imaflow/imaflow/verify"
)

// maxKeptScratch is well above an ordinary checkpoint. One large host must not cost its size for ever.
const maxKeptScratch = 1 << 20

// columnBuffer holds one column block a table, and a connection of its own.
type columnBuffer struct {
	conn   *native.Conn
	server string

	events       *rows.Events
	measurements *rows.Measurements
	devices      *rows.Devices
	watermarks   *rows.Watermarks
	anomalies    *rows.Anomalies
	hosts        *rows.Hosts
	checkpoint   []byte
}

// NewBuffer implements Store. Buffers share their memory, and a flush gives it back.
func (c *ClickHouse) NewBuffer() Buffer {
	return &columnBuffer{
		conn: c.newConn(), server: describe(c.options),
		events: rows.NewEvents(), measurements: rows.NewMeasurements(), devices: rows.NewDevices(),
		watermarks: rows.NewWatermarks(), anomalies: rows.NewAnomalies(), hosts: rows.NewHosts(),
	}
}

func (b *columnBuffer) Event(e *verify.Event)             { b.events.Append(e) }
func (b *columnBuffer) Measurement(m *verify.Measurement) { b.measurements.Append(m) }
func (b *columnBuffer) Device(d *verify.DeviceState)      { b.devices.Append(d) }
func (b *columnBuffer) Watermark(w *verify.Watermark)     { b.watermarks.Append(w) }
func (b *columnBuffer) Anomaly(a *verify.Anomaly)         { b.anomalies.Append(a) }
func (b *columnBuffer) Resend(_, _ string)                {}

func (b *columnBuffer) Checkpoint(h *verify.Host) {
	status := h.Status()
	b.checkpoint = h.AppendCheckpoint(b.checkpoint[:0])
	b.hosts.Append(&status, b.checkpoint)
	if cap(b.checkpoint) > maxKeptScratch {
		b.checkpoint = nil
	}
}

// rowBlocks gives the order of a flush. A watermark follows the rows it attests, or a device's
// older state would for a moment pass for the newest attested one.
func (b *columnBuffer) rowBlocks() [5]*column.Block {
	return [...]*column.Block{&b.events.Block, &b.measurements.Block, &b.devices.Block, &b.watermarks.Block, &b.anomalies.Block}
}

func (b *columnBuffer) Size() int {
	total := b.hosts.Size()
	for _, block := range b.rowBlocks() {
		total += block.Size()
	}
	return total
}

func (b *columnBuffer) FlushRows(ctx context.Context) error {
	for _, block := range b.rowBlocks() {
		if err := b.insert(ctx, block); err != nil {
			return err
		}
	}
	return nil
}

func (b *columnBuffer) FlushCheckpoints(ctx context.Context) error {
	return b.insert(ctx, &b.hosts.Block)
}

func (b *columnBuffer) insert(ctx context.Context, block *column.Block) error {
	if block.Rows() == 0 {
		return nil
	}
	if err := b.conn.Do(ctx, ch.Query{Body: block.Input.Into(block.Table), Input: block.Input}); err != nil {
		return fmt.Errorf("ClickHouse %s: insert into %s: %w", b.server, block.Table, err)
	}
	block.Input.Reset()
	return nil
}

func (b *columnBuffer) Close() error {
	b.conn.Close()
	return nil
}
