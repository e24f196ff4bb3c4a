//go:build unix

package faults_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
)

// sent is a message with the time that Kafka is to give it, which is the same in both runs.
type sent struct {
	bench.Message
	time time.Time
	// stray sends it to the partition after its host's.
	stray bool
}

func (s sent) message() *ingest.Message {
	return &ingest.Message{
		Host: s.Host, BootID: s.BootID, FirstRecord: s.FirstRecord, Records: s.Records,
		Quote: s.Quote, Signature: s.Signature, Nonce: s.Nonce,
	}
}

type finding struct{ host, kind string }

// workload is a fleet of honest hosts, and a few that do one thing wrong after another.
type workload struct {
	random         *rand.Rand
	keys           string
	honest, rogues []*bench.Host
	clock          time.Time
	// rounds is everything sent, as an undisturbed run gets it.
	rounds [][]sent
	// planted is what must be found, and logged how long each host's current log is.
	planted map[finding]bool
	logged  map[string]uint64
	// changes holds those made before each round, and strict is which policy the last has left.
	changes map[int][]change
	strict  bool
}

// garbler sends a message that cannot be used in every round.
const garbler = "garbler"

func newWorkload(t *testing.T, seed uint64) *workload {
	w := &workload{
		random: rand.New(rand.NewPCG(seed, 1)), keys: t.TempDir(),
		planted: make(map[finding]bool), logged: make(map[string]uint64), changes: make(map[int][]change),
	}
	for _, config := range []bench.Config{
		{Prefix: "churn-", Hosts: 16, Batch: 8, QuoteEvery: 2, Devices: 6},
		{Prefix: "steady-", Hosts: 16, Mix: bench.Steady},
		{Prefix: "ascii-", Hosts: 4, Mix: bench.Files, Batch: 10, ASCII: true},
		{Prefix: "rogue-", Hosts: 8, Batch: 5},
	} {
		config.Seed, config.KeepLog = seed, true
		fleet := bench.NewFleet(config)
		if err := fleet.WriteKeys(w.keys); err != nil {
			t.Fatal(err)
		}
		if config.Prefix == "rogue-" {
			w.rogues = fleet.Hosts
		} else {
			w.honest = append(w.honest, fleet.Hosts...)
		}
	}
	return w
}

func (w *workload) stamp(m bench.Message) sent {
	w.clock = w.clock.Add(time.Millisecond)
	if now := time.Now().Truncate(time.Millisecond); now.After(w.clock) {
		w.clock = now
	}
	return sent{Message: m, time: w.clock}
}

var plantable = []bench.Fault{
	bench.EditedByte, bench.WeakCipher, bench.Gap, bench.CryptToLinear, bench.DroppedRecord, bench.IgnoreCorruption, bench.WrongKey,
}

// next returns one message from each host. A rogue goes through a cycle: it misbehaves, sends its
// log again, and reboots.
func (w *workload) next() []sent {
	number := len(w.rounds)
	var round []sent
	for _, host := range w.honest {
		reboots := number > 0 && w.random.IntN(25) == 0
		if reboots {
			host.Reboot()
		}
		// A boot without a device is dm_not_measured after a time, and the two runs take different times.
		if (reboots || number == 0) && strings.HasPrefix(host.ID, "ascii-") {
			host.Plant(bench.Unencrypted)
		}
		m := host.Next()
		w.logged[host.ID] = m.FirstRecord + uint64(m.Count) - 1
		round = append(round, w.stamp(m))
	}
	for i, host := range w.rogues {
		switch phase := (number + i) % len(w.rogues); {
		case phase == 2 && number > 0:
			fault := plantable[number%len(plantable)]
			host.Plant(fault)
			w.planted[finding{host.ID, fault.Kind()}] = true
		case phase == 5 && number > 0:
			round = append(round, w.stamp(host.Resend()))
			continue
		case phase == 7 && number > 0:
			host.Reboot()
		}
		round = append(round, w.stamp(host.Next()))
	}
	w.planted[finding{garbler, "malformed_batch"}] = true
	round = append(round, w.stamp(bench.Message{
		Host: garbler, BootID: fmt.Sprint("boot-", number), FirstRecord: 1, Records: fmt.Appendf(nil, "not a log, round %d", number),
	}))
	w.rounds = append(w.rounds, round)
	return round
}

// recent returns a message that the i'th honest host sent in one of the last rounds.
func (w *workload) recent(i int) sent {
	return w.rounds[len(w.rounds)-1-w.random.IntN(min(len(w.rounds), 6))][i]
}

// repeats returns old messages, as producers send them when an acknowledgement is lost.
func (w *workload) repeats() []sent {
	var repeats []sent
	for i := range w.honest {
		repeats = append(repeats, w.stamp(w.recent(i).Message))
	}
	return repeats
}

// nextOverlapping is next, with each honest message starting where its predecessor did.
func (w *workload) nextOverlapping() []sent {
	previous := w.rounds[len(w.rounds)-1]
	round := slices.Clone(w.next())
	for i := range w.honest {
		if m := &round[i]; m.BootID == previous[i].BootID {
			m.FirstRecord, m.Records = previous[i].FirstRecord, slices.Concat(previous[i].Records, m.Records)
		}
	}
	return round
}
