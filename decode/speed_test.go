package decode_test

import (
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
)

// decoder does all the decoding that a verifier needs.
type decoder struct {
	batch   decode.Batch
	content decode.Content
	event   decode.Event
}

func (d *decoder) run(t testing.TB, log []byte) {
	if err := d.batch.Unmarshal(log); err != nil {
		t.Fatal(err)
	}
	for i := range d.batch.Records {
		c := &d.content
		if d.batch.Records[i].Content(c); !c.DM || len(c.Buffer) == 0 {
			continue
		}
		if err := d.event.Unmarshal(c.Name, c.Buffer); err != nil {
			t.Fatal(err)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	var d decoder
	for _, capture := range fixture.All(t) {
		for _, form := range capture.Forms() {
			log := capture.Read(t, form)
			if n := testing.AllocsPerRun(5, func() { d.run(t, log) }); n != 0 {
				t.Errorf("%s/%s: %v allocations", capture.Name, form, n)
			}
		}
	}
}

func BenchmarkDecode(b *testing.B) {
	for _, c := range []struct {
		name   string
		config bench.Config
	}{
		{"reference", bench.Config{Mix: bench.Reference}},
		{"reference-ascii", bench.Config{Mix: bench.Reference, ASCII: true}},
		{"files", bench.Config{Mix: bench.Files}},
		{"files-ascii", bench.Config{Mix: bench.Files, ASCII: true}},
	} {
		b.Run(c.name, func(b *testing.B) {
			c.config.Hosts, c.config.QuoteEvery = 8, -1
			var d decoder
			messages, count := bench.NewFleet(c.config).Round(), 0
			b.ReportAllocs()
			for b.Loop() {
				for _, m := range messages {
					d.run(b, m.Records)
					count += len(d.batch.Records)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(count), "ns/record")
		})
	}
}
