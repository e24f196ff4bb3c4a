//go:build linux

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func keyEnrolledLive(t *testing.T, s *site) {
	const host = "newcomer"
	c := loadCapture(t, "lifecycle-6.12")
	early, end := c.quotes[0], len(c.binary)
	s.produce(t, c.cut(host, c.binary, 0, early.records).with(early.headers))
	s.settle(t)
	if got := s.hosts(t)[host]; got.Records != early.records || got.AttestedRecords != 0 || got.Status == "attested" {
		t.Errorf("with no key, the host is %+v", got)
	}

	writeFile(t, filepath.Join(s.keys, host+".tpm2b"), c.Read(t, "ak.tpm2b"))
	s.produce(t, c.cut(host, c.binary, early.records, end).with(c.lastQuote()))
	s.settle(t)
	s.hosts(t).wantAttested(t, host, end)
	if got := s.alerts(t)[host]; len(got.ofKind("key_unknown")) != 1 || got.alarms() != "" {
		t.Errorf("the host raised %+v", got)
	}
}

func policyReload(t *testing.T, s *site, policyFile string) {
	m, minor := s.enrolledMachine(t, "ruled"), 0
	// violators opens one more crypt device, and returns every device that has broken the rule.
	violators := func(name string) string {
		minor++
		s.produce(t, m.measure(volume{name, minor}.activate(strongCrypt)...).quoted())
		s.settle(t)
		var names []string
		for _, a := range s.alerts(t)[m.id].ofKind("rule_violated") {
			if d := a.Details; d["rule"] != "only-serpent" || !strings.Contains(d["found"], "aes-xts-plain64") || !strings.Contains(d["wanted"], "serpent-xts-plain64") {
				t.Errorf("the details are %v", d)
			}
			names = append(names, a.Device)
		}
		return strings.Join(names, " ")
	}
	save := func(policy, awaited string) {
		before := strings.Count(s.processor.log(), awaited)
		writeFile(t, policyFile, []byte(policy))
		s.processor.await(t, "the log says "+awaited, func() bool { return strings.Count(s.processor.log(), awaited) > before })
	}
	const rule = "version: 1\nrules:\n  - name: only-serpent\n    hosts: ruled\n    devices: secret-*\n    %s:\n      cipher_string: serpent-xts-plain64\n"

	for _, step := range []struct{ policy, logged, device, want string }{
		{"", "", "secret-1", ""},
		// The new rule also judges the device that is already open.
		{fmt.Sprintf(rule, "targets"), "policy reloaded", "other", "secret-1"},
		{fmt.Sprintf(rule, "tragets"), "the old policy stays in force", "secret-2", "secret-1 secret-2"},
		{"version: 1\n", "policy reloaded", "secret-3", "secret-1 secret-2"},
	} {
		if step.policy != "" {
			save(step.policy, step.logged)
		}
		if got := violators(step.device); got != step.want {
			t.Errorf("after %s was opened, the rule was broken by %q, want %q", step.device, got, step.want)
		}
	}
	if log := s.processor.log(); !strings.Contains(log, "line 6") || !strings.Contains(log, "tragets") {
		t.Error("the log does not place the mistake")
	}
}
