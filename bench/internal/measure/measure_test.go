package measure

import (
	"testing"

	"github.com/imaflow/imaflow/bench"
)

func runEngine(w *Workload) (Sample, error) {
	subject, err := w.Engine(EngineOptions{Workers: 2})
	if err != nil {
		return Sample{}, err
	}
	return subject(nil)
}

func TestHonestWorkloadsPass(t *testing.T) {
	for _, fleet := range []bench.Config{
		{Keys: bench.MixedKeys}, {Devices: 3}, {Targets: 100}, {Targets: 1000},
		{Mix: bench.Files}, {Mix: bench.Files, ASCII: true}, {Mix: bench.Steady},
	} {
		fleet.Hosts = 5
		w := Plan{Fleet: fleet, Warm: 1, Timed: 3}.Generate()
		if sample, err := runEngine(w); err != nil || sample.Messages != 15 {
			t.Errorf("%+v: %d messages, %v", fleet, sample.Messages, err)
		}
	}
}

func TestAWrongResultIsNoFigure(t *testing.T) {
	for _, fault := range []bench.Fault{bench.EditedByte, bench.DroppedRecord, bench.WrongKey, bench.NeverQuotes} {
		w := Plan{Fleet: bench.Config{Hosts: 2}, Warm: 1}.Generate()
		w.Fleet.Hosts[1].Plant(fault)
		w.Timed = w.Fleet.Round()
		if _, err := runEngine(w); err == nil {
			t.Errorf("a figure in spite of the %v", fault)
		}
	}
}

func TestSignaturesAreReallyChecked(t *testing.T) {
	w := Plan{Fleet: bench.Config{Hosts: 4, Keys: bench.MixedKeys, Mix: bench.Steady}, Timed: 1}.Generate()
	subject, err := w.Signatures()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := subject(nil); err != nil {
		t.Fatal(err)
	}
	for _, m := range w.Timed {
		m.Quote[50] ^= 1
		if _, err := subject(nil); err == nil {
			t.Errorf("an edited quote of %s passed", m.Host)
		}
		m.Quote[50] ^= 1
	}
}
