package measure

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

// roundBytes is how much log an engine is given at a time, and roundBatches the most messages.
const (
	roundBytes   = 4 << 20
	roundBatches = 256
)

// EngineOptions vary how the engine is run.
type EngineOptions struct {
	// Workers share the hosts. The default is one.
	Workers int
	// QuoteAfter holds back each host's quotes until the clock has stopped, for a comparison with
	// what checks no signature. The last one still has to attest every record.
	QuoteAfter bool
	// Allocate adds an allocation to every event, to show that the gate sees one.
	Allocate bool
	// Allowlist names a file with the list that every file is judged against.
	Allowlist string `json:",omitempty"`
}

// Engine decodes and verifies the workload, with device state, quotes and the built-in rules.
// Every repeat starts from new engines and hosts.
func (w *Workload) Engine(options EngineOptions) (Subject, error) {
	keys := make([]*verify.Key, len(w.Fleet.Hosts))
	for i, h := range w.Fleet.Hosts {
		var err error
		if keys[i], err = verify.ParseKey(h.PublicKey()); err != nil {
			return nil, err
		}
	}
	policy, err := policyFor(options.Allowlist)
	if err != nil {
		return nil, err
	}
	wantEvents := Events(w.Warm) + Events(w.Timed)
	timed, after := w.Timed, []bench.Message(nil)
	if options.QuoteAfter {
		timed, after = withholdQuotes(w.Timed, len(keys))
	}
	return func(profile io.Writer) (Sample, error) {
		hosts := make([]*verify.Host, len(keys))
		for i, h := range w.Fleet.Hosts {
			hosts[i] = verify.NewHost(h.ID)
		}
		workers := make([]*worker, cmp.Or(options.Workers, 1))
		for i := range workers {
			workers[i] = &worker{
				engine: verify.NewEngine(verify.Config{Policy: policy}), hosts: hosts, keys: keys,
				index: i, workers: len(workers), allocate: options.Allocate,
				round: make([]verify.Batch, 0, roundBatches), now: time.Unix(1.7e9, 0),
			}
		}
		feed := func(messages []bench.Message) {
			var group sync.WaitGroup
			for _, worker := range workers {
				group.Go(func() { worker.feed(messages) })
			}
			group.Wait()
		}
		feed(w.Warm)
		sample, err := w.timed(profile, func() { feed(timed) })
		if err != nil {
			return sample, err
		}
		feed(after)
		if policy != nil && !slices.Contains(hosts[0].Verdict().Checked, "files") {
			return sample, errors.New("the files were not judged")
		}
		return sample, w.check(workers, hosts, wantEvents)
	}, nil
}

// withholdQuotes returns the messages without their quotes, and each host's last quote on its own.
func withholdQuotes(messages []bench.Message, hosts int) (unquoted, quotes []bench.Message) {
	unquoted, quotes = slices.Clone(messages), slices.Clone(messages[len(messages)-hosts:])
	for i := range unquoted {
		unquoted[i].Quote, unquoted[i].Signature, unquoted[i].Nonce = nil, nil, nil
	}
	for i := range quotes {
		quotes[i].FirstRecord, quotes[i].Records = quotes[i].FirstRecord+uint64(quotes[i].Count), nil
	}
	return unquoted, quotes
}

func (w *Workload) check(workers []*worker, hosts []*verify.Host, wantEvents int) error {
	events := 0
	for _, worker := range workers {
		if worker.err != nil {
			return worker.err
		}
		events += worker.events
	}
	if events != wantEvents {
		return fmt.Errorf("the engine verified %d of %d dm events", events, wantEvents)
	}
	for i, last := range w.Timed[len(w.Timed)-len(hosts):] {
		want := last.FirstRecord + uint64(last.Count) - 1
		if status := hosts[i].Status(); status.Status != verify.Attested || status.AttestedRecords != want {
			return fmt.Errorf("%s is %s, with %d of %d records attested", last.Host, status.Status, status.AttestedRecords, want)
		}
	}
	return nil
}

// worker feeds its share of the hosts to an engine, and observes the verdicts.
type worker struct {
	engine         *verify.Engine
	hosts          []*verify.Host
	keys           []*verify.Key
	index, workers int
	round          []verify.Batch
	now            time.Time

	events   int
	err      error
	allocate bool
	garbage  []byte
}

func (w *worker) feed(messages []bench.Message) {
	size := 0
	for i := range messages {
		m, host := &messages[i], i%len(w.hosts)
		if host%w.workers != w.index {
			continue
		}
		w.now = w.now.Add(time.Microsecond)
		w.round = append(w.round, verify.Batch{
			Host: w.hosts[host], Key: w.keys[host], BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records,
			Time: w.now, Evidence: verify.Evidence{Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce},
		})
		if size += len(m.Records); size >= roundBytes || len(w.round) == roundBatches {
			w.flush()
			size = 0
		}
	}
	w.flush()
}

func (w *worker) flush() {
	w.engine.Round(w.round, w)
	for i := range w.round {
		w.err = cmp.Or(w.err, w.round[i].Err)
	}
	w.round = w.round[:0]
}

func (w *worker) Event(e *verify.Event) {
	if e.DigestOK && e.DM != nil {
		w.events++
	}
	if w.allocate {
		w.garbage = slices.Clone(e.Name)
	}
}

func (w *worker) Anomaly(a *verify.Anomaly) {
	// Hosts that churn devices do outgrow their history.
	if w.err == nil && a.Kind != "history_evicted" {
		w.err = fmt.Errorf("%s on the honest host %s: %s", a.Kind, a.Host, a.Message)
	}
}

func (*worker) Measurement(*verify.Measurement) {}
func (*worker) Device(*verify.DeviceState)      {}
func (*worker) Watermark(*verify.Watermark)     {}
func (*worker) Resend(_, _ string)              {}
