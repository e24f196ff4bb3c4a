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
		`devices: {not: "*"}`:                    "matches everything",
		`hosts: {not: [a, {pattern: ".*"}]}`:     "matches everything",
		`devices: {pattern: "vg0-*"}`:            ".* stands for",
		`devices: {pattern: "/dev/mapper/.*"}`:   "no directory",
		`hosts: {pattern: ""}`:                   "empty",
		`hosts: "~web"`:                          "{pattern: ...}",
		`hosts: "/^web/"`:                        "{pattern: ...}",
		`hosts: all`:                             "leave the key out",
		`devices: dm-0`:                          "dmsetup ls",
		`devices: "253:*"`:                       "dmsetup ls",
		`devices: {not: {pattern: "vg0-.*"}}`:    "",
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
