package devices_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/policy"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// A transcript is every row and anomaly of one host, as text.
type transcript struct {
	appraiser *devices.Appraiser
	engine    *attest.Engine
	host      attest.Host
	lines     []string
}

func newTranscript(rules *policy.Policy, duplicatesLogged bool) *transcript {
	s := &transcript{appraiser: devices.New(duplicatesLogged), host: attest.NewHost("host")}
	s.appraiser.SetPolicy(rules)
	s.engine = attest.NewEngine(attest.Config{}, s.appraiser)
	return s
}

func (s *transcript) add(line string)               { s.lines = append(s.lines, line) }
func (s *transcript) Device(d *devices.DeviceState) { s.add(fmt.Sprint(*d)) }
func (s *transcript) Anomaly(a *anomaly.Anomaly)    { s.add(fmt.Sprint(*a)) }
func (*transcript) Measurement(*attest.Measurement) {}
func (*transcript) Watermark(*attest.Watermark)     {}
func (*transcript) Resend(_, _ string)              {}

func (s *transcript) Event(e *devices.Event) {
	line := fmt.Sprintf("%d %d %s %s %t %t", e.Record, e.PCR, e.Name, e.Payload, e.DigestOK, e.TableHash.Set)
	if e.DM != nil {
		line += fmt.Sprintf("%v %s %x %d %d", e.DM.Kind, e.DM.Device.Name, e.DM.ActiveHash.Sum, e.DM.Capacity, len(e.DM.Targets))
	}
	s.add(line)
}

// apply returns the batch's lines, and last of them the checkpoint.
func (s *transcript) apply(b attest.Batch) []string {
	b.Host, s.lines = &s.host, nil
	s.engine.Round([]attest.Batch{b}, s)
	return append(s.lines, string(s.host.AppendCheckpoint(nil)))
}

func recordsOf(t *testing.T, log []byte) (records [][]byte) {
	var batch decode.Batch
	if err := batch.Unmarshal(log); err != nil {
		t.Fatal(err)
	}
	start := 0
	for _, r := range batch.Records {
		records, start = append(records, log[start:r.End]), r.End
	}
	return records
}

// disturb makes near misses of brief lives, and mixes in a real kernel's renames and reloads.
func disturb(random *rand.Rand, records, earlier, strangers [][]byte) {
	for range len(records) / 10 {
		at := random.IntN(len(records))
		switch record := bytes.Clone(records[at]); random.IntN(6) {
		case 0:
			records[at] = earlier[random.IntN(len(earlier))]
		case 1:
			copy(records[at:min(at+4, len(records))], earlier[random.IntN(len(earlier)):])
		case 2:
			records[at] = strangers[random.IntN(len(strangers))]
		case 3:
			record[0], records[at] = 11, record // another PCR
		case 4:
			record[4], records[at] = ^record[4], record // a wrong digest
		default:
			clear(record[4:24]) // a violation
			records[at] = record
		}
	}
}

func TestBriefLivesGiveWhatSingleEventsGive(t *testing.T) {
	strict, err := policy.Parse([]byte(strictPolicy))
	if err != nil {
		t.Fatal(err)
	}
	strangers := recordsOf(t, fixture.Named("clear-rename-6.12").Log(t))
	for seed := range uint64(24) {
		random := rand.New(rand.NewPCG(seed, 0))
		pick := func(choices ...int) int { return choices[random.IntN(len(choices))] }
		host := bench.NewFleet(bench.Config{Seed: seed, Hosts: 1, Batch: pick(100, 200, 500), QuoteEvery: pick(1, 2, -1), Devices: pick(0, 0, 5, 140), Targets: pick(1, 1, 3)}).Hosts[0]
		key, err := quote.ParseKey(host.PublicKey())
		if err != nil {
			t.Fatal(err)
		}
		rules, duplicatesLogged := []*policy.Policy{policy.Default(), strict}[pick(0, 0, 1)], pick(0, 0, 1) == 1
		short, plain := newTranscript(rules, duplicatesLogged), newTranscript(rules, duplicatesLogged)
		plain.appraiser.ForgoShortCut()

		var earlier [][]byte
		var late bench.Message
		for n := range 6 {
			m := host.Next()
			records := recordsOf(t, m.Records)
			if earlier = append(earlier, records...); seed%2 == 1 && n > 0 {
				disturb(random, records, earlier, strangers)
			}
			quoted := m
			if seed%4 == 2 {
				quoted, late = late, m
			}
			b := attest.Batch{
				BootID: m.BootID, FirstRecord: m.FirstRecord, Records: slices.Concat(records...), Time: time.Unix(1.7e9+int64(n), 0),
				Key: key, Quote: quoted.Quote, Signature: quoted.Signature, Nonce: quoted.Nonce,
			}
			got, want := short.apply(b), plain.apply(b)
			for i := range min(len(got), len(want)) {
				if got[i] != want[i] {
					t.Fatalf("seed %d, batch %d, line %d of %d:\n%.600q, want\n%.600q", seed, n, i+1, len(want), got[i], want[i])
				}
			}
		}
		if !short.appraiser.BriefLifeTaken() || plain.appraiser.BriefLifeTaken() {
			t.Errorf("seed %d: the two ways were not both taken", seed)
		}
	}
}

const strictPolicy = `version: 1
rules:
  - {name: stays, devices: vol-00001*, forbid: [remove, reload]}
  - {name: absent, devices: vol-00002*, forbid: load}
  - {name: verified, devices: vol-00003*, targets: {type: verity}}
`
