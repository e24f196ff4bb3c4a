package blackout

import (
	"context"
	"slices"
	"testing"
	"time"
)

type beacons []time.Time

func (b beacons) After(_ context.Context, _ int32, t time.Time) (int64, time.Time, error) {
	i, _ := slices.BinarySearchFunc(b, t, time.Time.Compare)
	if i == len(b) {
		return int64(i), time.Time{}, nil
	}
	return int64(i), b[i], nil
}

func TestOnlyAnOutageAndItsAftermathAreBlackouts(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	minute := func(m float64) time.Time { return start.Add(time.Duration(m * float64(time.Minute))) }
	// The processors run for minutes 0 to 10 and 20 to 30, with one beacon missed at minute 5.
	var published beacons
	for m := 0.0; m <= 30; m += 0.5 {
		if m != 5 && (m <= 10 || m >= 20) {
			published = append(published, minute(m))
		}
	}
	detector := New(published, 30*time.Second, 5*time.Minute)
	for m, want := range map[float64]bool{
		-10: false, 0: false, 0.5: false, 5.4: false, 6: false, 10.9: false,
		14: true, 19.9: true, 20.9: true, 21.2: false, 29: false, 34: true,
	} {
		if got, err := detector.At(t.Context(), minute(m)); got != want || err != nil {
			t.Errorf("minute %v: got %t, %v", m, got, err)
		}
	}
	if got, _ := New(beacons{}, 30*time.Second, 0).At(t.Context(), start); got {
		t.Error("a topic that never had a beacon is in a blackout")
	}
}
