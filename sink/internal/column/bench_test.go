package column

import (
	"io"
	"runtime"
	"testing"

	"github.com/ClickHouse/ch-go/proto"
)

type sendable interface {
	proto.ColInput
	proto.Resettable
}

// BenchmarkString fills and sends a column of ours and one of ch-go's. held-B/op is the memory
// that the column and its connection still hold after the flush.
func BenchmarkString(b *testing.B) {
	for _, shape := range []struct {
		name       string
		size, rows int
	}{{"empty", 0, 50_000}, {"hash", 32, 50_000}, {"fields", 200, 50_000}, {"checkpoint", 50_000, 1000}} {
		value := make([]byte, shape.size)
		b.Run(shape.name+"/ours", func(b *testing.B) {
			c := new(String)
			benchmarkColumn(b, c, shape.rows, func() {
				for range shape.rows {
					c.Append(value)
				}
			})
		})
		b.Run(shape.name+"/ch-go", func(b *testing.B) {
			c := new(proto.ColStr)
			benchmarkColumn(b, c, shape.rows, func() {
				for range shape.rows {
					c.AppendBytes(value)
				}
			})
		})
	}
}

func benchmarkColumn(b *testing.B, c sendable, rows int, fill func()) {
	before, w := liveBytes(), proto.NewWriter(io.Discard, new(proto.Buffer))
	for b.Loop() {
		fill()
		c.WriteColumn(w)
		if _, err := w.Flush(); err != nil {
			b.Fatal(err)
		}
		c.Reset()
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*rows), "ns/row")
	b.ReportMetric(float64(max(0, liveBytes()-before)), "held-B/op")
	runtime.KeepAlive(c)
	runtime.KeepAlive(w)
}

func liveBytes() int {
	runtime.GC()
	runtime.GC() // A pool lets go in the second.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}
