//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"strings"
	"testing"
)

var largest = flag.Bool("largest", false, "also try hosts of the largest size, which takes a minute")

// activateLargest loads nearly as many bytes as a device may hold.
func (v volume) activateLargest() []entry {
	return v.activateWide(2000, "target_name=future,target_version=1.0.0,padding="+strings.Repeat("x", 1750)+";")
}

// fill claims as much device state as one PCR of one boot may hold.
func (m *machine) fill(pcr uint32) message {
	for minor := range 4 {
		m.claim(inPCR(pcr, volume{fmt.Sprint("wide-", minor), minor}.activateLargest())...)
	}
	return m.unquoted().compressed("zstd")
}

// Another PCR must not give a host as much room again.
func (s siege) bytesOfOneHost(t *testing.T) {
	m := newMachine("greedy")
	s.endure(t, m.fill(11), m.claim(volume{"extra", 9}.activateLargest()...).unquoted().compressed("zstd"))
	if got := s.texts(t, "(pcr, count())", "devices WHERE host = 'greedy' AND complete GROUP BY host, pcr")[m.id]; fmt.Sprint(got) != "[(11,4)]" {
		t.Errorf("the whole tables by PCR are %v, want only the first four", got)
	}
}

// These hosts outgrow the memory within one fetch. Each must continue from its checkpoint.
func (s siege) bytesOfAllHosts(t *testing.T) {
	var machines []*machine
	var large, small []message
	for i := range 8 {
		m := s.enrolledMachine(t, fmt.Sprint("large-", i))
		machines = append(machines, m)
		large = append(large, m.measure(volume{"wide", 0}.activateLargest()...).unquoted().compressed("zstd"))
		small = append(small, m.measure(measurement("/", "")).quoted())
	}
	s.endure(t, append(large, small...)...)
	hosts, alerts := s.hosts(t), s.alerts(t)
	for _, m := range machines {
		hosts.wantAttested(t, m.id, m.sent)
		if len(alerts[m.id]) > 0 {
			t.Errorf("%s raised %+v", m.id, alerts[m.id])
		}
	}
}

func TestLargestHostsUnderAMemoryCap(t *testing.T) {
	if !*largest {
		t.Skip("needs -largest")
	}
	s := startSiege(t)
	t.Run("one with every boot and PCR full", func(t *testing.T) {
		m := newMachine("full")
		var messages []message
		for range 4 {
			m.reboot()
			for pcr := range uint32(4) {
				messages = append(messages, m.fill(10+pcr))
			}
		}
		for i := range 20 {
			messages = append(messages, m.claim(measurement(fmt.Sprint("/", i), "")).unquoted())
		}
		s.endure(t, messages...)
	})
	t.Run("many that grow and then wake together", func(t *testing.T) {
		m := newMachine("")
		for _, each := range []message{m.fill(10), m.claim(measurement("/", "")).unquoted()} {
			var messages []message
			for i := range 40 {
				each.host = fmt.Sprint("full-", i)
				messages = append(messages, each)
			}
			s.endure(t, messages...)
		}
	})
}
