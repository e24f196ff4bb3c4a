package handover

import "testing"

func TestAWarningHoldsUntilALaterMessageHasWaited(t *testing.T) {
	var rivals Rivals
	giver, taker := rivals.Join(), rivals.Join()
	giver.Give("held", 20)
	giver.Give("held", 40)
	giver.Give("absent", 20)
	rivals.Published("own", 7)
	rivals.Published("newer", 8)
	for _, w := range []*Warnings{giver, taker} {
		w.Read(func(host string) (uint64, bool) { return 7, host != "absent" })
	}
	if giver.Heed("held", 50) {
		t.Error("a worker has warned itself")
	}
	for _, m := range []struct {
		host string
		time int64
		wait bool
	}{
		{"held", 10, false}, {"held", 30, true}, {"held", 50, true}, {"held", 60, false},
		{"absent", 30, false}, {"own", 30, false}, {"newer", 30, true}, {"newer", 40, false},
	} {
		if taker.Heed(m.host, m.time) != m.wait {
			t.Errorf("%+v is not so", m)
		}
	}
}
