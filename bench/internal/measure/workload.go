package measure

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/imaflow/imaflow/bench"
)

// Plan describes a workload: each host sends Warm messages and then Timed ones.
type Plan struct {
	Fleet       bench.Config
	Warm, Timed int
}

// Workload is a plan's messages. The hosts take turns, so message i is from host i modulo their number.
type Workload struct {
	Fleet       *bench.Fleet
	Warm, Timed []bench.Message
}

// Generate makes the messages, on all cores.
func (p Plan) Generate() *Workload {
	fleet, hosts := bench.NewFleet(p.Fleet), p.Fleet.Hosts
	messages := make([]bench.Message, hosts*(p.Warm+p.Timed))
	var group sync.WaitGroup
	cores := runtime.GOMAXPROCS(0)
	for core := range cores {
		group.Go(func() {
			for host := core; host < hosts; host += cores {
				for i := host; i < len(messages); i += hosts {
					messages[i] = fleet.Hosts[host].Next()
				}
			}
		})
	}
	group.Wait()
	return &Workload{Fleet: fleet, Warm: messages[:hosts*p.Warm], Timed: messages[hosts*p.Warm:]}
}

// All returns the warm and the timed messages.
func (w *Workload) All() []bench.Message { return slices.Concat(w.Warm, w.Timed) }

// Records counts the records in messages.
func Records(messages []bench.Message) int {
	n := 0
	for i := range messages {
		n += messages[i].Count
	}
	return n
}

// Events counts the dm events in messages.
func Events(messages []bench.Message) int {
	marker := []byte("dm_version=")
	inASCII := hex.AppendEncode(nil, marker)
	n := 0
	for i := range messages {
		n += bytes.Count(messages[i].Records, marker) + bytes.Count(messages[i].Records, inASCII)
	}
	return n
}

// TemplateData yields the bytes that the kernel hashed for each record of binary messages.
func TemplateData(messages []bench.Message) iter.Seq[[]byte] {
	const pcrAndDigest = 24
	return func(yield func([]byte) bool) {
		for i := range messages {
			for log := messages[i].Records; len(log) > 0; {
				var data []byte
				_, log = cutField(log[pcrAndDigest:])
				if data, log = cutField(log); !yield(data) {
					return
				}
			}
		}
	}
}

func cutField(b []byte) (field, rest []byte) {
	end := 4 + binary.LittleEndian.Uint32(b)
	return b[4:end], b[end:]
}
