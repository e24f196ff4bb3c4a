package serve_test

import (
	"encoding/json"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// The command is tested here, where there is a fleet and an API to compare it with.
func (s *site) testStatus(t *testing.T) {
	status := func(wantCode int, args ...string) string {
		t.Helper()
		command := exec.Command(servers.Binary(t, "imaflow"), append([]string{"status", "--clickhouse", s.reader}, args...)...)
		output, _ := command.CombinedOutput()
		if command.ProcessState.ExitCode() != wantCode || strings.ContainsAny(string(output), "\x1b\u202e") {
			t.Errorf("status %q: %v, want %d: %q", args, command.ProcessState, wantCode, output)
		}
		return string(output)
	}
	for host, code := range map[string]int{"good": 0, "weak": 1, "expired": 1, "nobody\x1b[2J": 1, "<b>é\u202e</b>": 0} {
		status(code, host)
		if got, want := status(code, "--json", host), s.get(t, verdictOf(host)).body; got != want {
			t.Errorf("status: %s   API: %s", got, want)
		}
	}
	var order []string
	for line := range strings.Lines(status(1, "--json")) {
		var v verify.Verdict
		must(t, json.Unmarshal([]byte(line), &v))
		if v.Host != "ending" {
			order = append(order, v.Host)
		}
	}
	if len(order) != 4+len(oddHosts) || strings.Join(order[:3], " ") != "z-edited weak expired" {
		t.Errorf("%q", order)
	}
	for _, c := range []struct {
		code       int
		args, want string
	}{
		{1, "weak", `(?s)^UNTRUSTED: weak\n.*env=prod.*weak_cipher, device data.* id \w+`},
		{1, "--label=Env=prod", `(?s)\nweak +untrusted.*\ngood +trusted.*2 hosts: 1 untrusted, 0 unknown, 1 trusted`},
		{0, "--label=env=odd", `0 untrusted, 0 unknown`},
		{1, "--label=env=prod --label=rack=b", `no host has env=prod and rack=b`},
		{2, "--label=env", `not NAME=VALUE`},
		{2, "--label=env=prod good", `not both`},
		{2, "", `host id is empty`},
		{2, "--clickhouse-password=wrong good", `check the user and the password`},
	} {
		if output := status(c.code, strings.Split(c.args, " ")...); !regexp.MustCompile(c.want).MatchString(output) {
			t.Errorf("status %s: want %s in:\n%s", c.args, c.want, output)
		}
	}
}
