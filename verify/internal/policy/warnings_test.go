package policy

import (
	"strings"
	"testing"
)

func TestSelectorsThatMayMatchNothing(t *testing.T) {
	for keys, want := range map[string]string{
		`hosts: "web-[0-9]*"`:                    "only wildcard",
		`hosts: "web-?"`:                         "only wildcard",
		`hosts: [db-1, "web-{1,2}"]`:             "only wildcard",
		`hosts: "web-.*"`:                        "only wildcard",
		`hosts: "web-1 web-2"`:                   "[web-1, web-2]",
		`hosts: ""`:                              "empty",
		`devices: "root|data"`:                   "only wildcard",
		`devices: "vg0.*"`:                       "only wildcard",
		`devices: "!root"`:                       "{not: VALUE}",
		`devices: "root "`:                       "space",
		`devices: {not: "root,data"}`:            "[root, data]",
		`devices: {uuid: "^CRYPT-"}`:             "only wildcard",
		`labels: {env: "prod, staging"}`:         "[prod, staging]",
		"devices: " + strings.Repeat("x", 128):   "longer than",
		`hosts: "web1.*", devices: [root, vg-*]`: "",
		`hosts: {pattern: "web-[0-9]+"}`:         "",
		`devices: {exact: "a, b"}`:               "",
		`devices: {uuid: ""}`:                    "",
		`labels: {site: "New York", env: ""}`:    "",
	} {
		got := mustParse(t, "version: 1\nrules:\n- {name: r, forbid: load, "+keys+"}").Warnings()
		if want == "" && len(got) > 0 || want != "" && (len(got) != 1 || !strings.HasPrefix(got[0], "line 3: ") || !strings.Contains(got[0], want)) {
			t.Errorf("%s: got %q, want %q", keys, got, want)
		}
	}
}
