//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Every host starts with root attested on a crypt table. Each forgery then tries to pass off the
// planted table as attested, or to hide a true reload.
func forgeries(t *testing.T, s *site) {
	root, truth, planted := volume{"root", 0}, linear(1), crypt("serpent-xts-plain64")
	one := func(m message) []message { return []message{m} }
	doctored := func(edit func(log []entry) []entry) func(*machine) []message {
		return func(m *machine) []message {
			m.waiting = edit(m.measure(root.activate(truth)...).waiting)
			return one(m.quoted())
		}
	}
	relabelled := func(template string) func(*machine) []message {
		return doctored(func(log []entry) []entry {
			log[0].template, log[1].template = template, template
			return log
		})
	}
	firstBoot := map[string]message{}
	tests := map[string]struct {
		forge  func(*machine) []message
		alarms string
		// seenThrough means that the true reload must be attested in spite of the forgery.
		seenThrough bool
	}{
		"relabelled-sig":    {relabelled("ima-sig"), "template_relabelled", true},
		"relabelled-custom": {relabelled("d-ng|n-ng|sig"), "template_relabelled", true},
		"dropped":           {forge: doctored(func(log []entry) []entry { return log[1:] }), alarms: "pcr_mismatch"},
		"swapped":           {forge: doctored(func(log []entry) []entry { return []entry{log[1], log[0]} }), alarms: "pcr_mismatch"},
		"repeated":          {forge: doctored(func(log []entry) []entry { return append(log[:1:1], log...) }), alarms: "pcr_mismatch"},
		"replaced":          {forge: doctored(func([]entry) []entry { return root.activate(planted) }), alarms: "pcr_mismatch"},
		"unquoted-pcr": {alarms: "unattested", forge: func(m *machine) []message {
			return one(m.claim(inPCR(12, root.activate(planted))...).measure(measurement("/later", "")).quoted())
		}},
		"resettable-pcr": {alarms: "unattested", forge: func(m *machine) []message {
			return one(m.measure(inPCR(16, root.activate(planted))...).measure(measurement("/later", "")).unquoted().with(m.quote(10, 16)))
		}},
		"inside-violations": {alarms: "template_relabelled", forge: func(m *machine) []message {
			log := root.activate(planted)
			log[0].violation, log[1].violation = true, true
			return one(m.measure(log...).quoted())
		}},
		"after-the-quote": {forge: func(m *machine) []message { return one(m.claim(root.activate(planted)...).quoted()) }},
		"removal-after-the-quote": {forge: func(m *machine) []message {
			return one(m.claim(root.remove(strongCrypt)).unquoted())
		}},
		"another-key": {alarms: "quote_invalid", forge: func(m *machine) []message {
			m.key = newMachine("stranger").key
			return one(m.measure(root.activate(planted)...).quoted())
		}},
		"without-pcr-10": {alarms: "unattested", forge: func(m *machine) []message {
			return one(m.measure(inPCR(11, root.activate(planted))...).unquoted().with(m.quote(11)))
		}},
		"supplied-pcr-10": {alarms: "pcr_mismatch", forge: func(m *machine) []message {
			m.measure(root.activate(truth)...).waiting = root.activate(planted)
			return one(m.quoted().with(headers{"pcr-values": fmt.Sprintf("sha256:10=%x", m.pcrs[10])}))
		}},
		"values-of-the-wrong-length": {alarms: "malformed_batch", forge: func(m *machine) []message {
			values := headers{"pcr-values": fmt.Sprintf("sha256:9=%x%x", m.pcrs[9], m.pcrs[10])}
			return one(m.claim(root.activate(planted)...).unquoted().with(m.quote(9, 10)).with(values))
		}},
		"old-boot-as-new": {alarms: "tpm_clock_regressed", forge: func(m *machine) []message {
			return one(firstBoot[m.id].with(headers{"boot-id": "brand-new"}))
		}},
		"unquoted-boots": {forge: func(m *machine) (messages []message) {
			for range 50 {
				m.reboot()
				messages = append(messages, m.claim(root.activate(planted)...).unquoted())
			}
			return messages
		}},
		"unquoted-restart-of-the-boot": {alarms: "log_gap", forge: func(m *machine) []message {
			m.sent += 10
			gap := m.unquoted()
			m.sent = 0
			return []message{gap, m.claim(measurement("boot_aggregate", "firmware")).claim(root.activate(planted)...).unquoted()}
		}},
	}

	var honest, forged []message
	for name, test := range tests {
		m := s.enrolledMachine(t, "forged-"+name)
		firstBoot[m.id] = m.measure(root.activate(planted)...).quoted()
		m.reboot()
		honest = append(honest, firstBoot[m.id], m.measure(root.activate(strongCrypt)...).quoted())
		forged = append(forged, test.forge(m)...)
	}
	s.produce(t, honest...)
	s.settle(t)
	const attested = " WHERE attested AND host LIKE 'forged-%'"
	events := func() map[string][]string { return s.texts(t, "(boot_id, record, table_hash)", "dm_events"+attested) }
	targets := func() map[string][]string { return s.texts(t, "(boot_id, record, attrs)", "dm_targets"+attested) }
	eventsBefore, targetsBefore := events(), targets()
	s.produce(t, forged...)
	s.settle(t)

	eventsAfter, targetsAfter, alerts := events(), targets(), s.alerts(t)
	devices := s.texts(t, "(boot_id, name, present, active_table_hash)", "devices"+attested)
	for name, test := range tests {
		host, table := "forged-"+name, strongCrypt
		// A forgery that touches two records may be reported for each.
		if got := strings.Join(slices.Compact(strings.Fields(alerts[host].alarms())), " "); got != test.alarms {
			t.Errorf("%s raised %q, want %q", name, got, test.alarms)
		}
		if test.seenThrough {
			table = truth
			if len(alerts[host].ofKind("protection_removed")) != 1 {
				t.Errorf("%s hid the reload from the policy: %+v", name, alerts[host])
			}
		} else if len(eventsBefore[host]) != 4 || !slices.Equal(eventsAfter[host], eventsBefore[host]) || !slices.Equal(targetsAfter[host], targetsBefore[host]) {
			t.Errorf("%s changed the attested events from %v to %v, and targets from %v to %v",
				name, eventsBefore[host], eventsAfter[host], targetsBefore[host], targetsAfter[host])
		}
		if want := fmt.Sprintf("('boot-2','root',true,'%s')", root.hash(table)); !slices.Equal(devices[host], []string{want}) {
			t.Errorf("%s left the attested devices %v, want %s", name, devices[host], want)
		}
	}
}
