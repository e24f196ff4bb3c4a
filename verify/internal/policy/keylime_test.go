package policy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

func TestKeylimeEvents(t *testing.T) {
	bare := sample(t, "keylime.json")
	digests := strings.Repeat(`"\/usr\/bin\/x": ["00"],`, maxValues)
	runtime := `{"meta": {"version": 1}, "digests": {` + digests + `"/y": []}, "ima": {"log_hash_alg": "sha1", "dm_policy": ` + bare + `}, "ima-buf": {}}`
	good := verityWith("ab12", "")
	newUUID := renameOf(t, "root", "root", good)
	newUUID.DM.NewUUID = []byte("no")
	wrongMajor := renameOf(t, "r1", "root", good)
	wrongMajor.DM.Device = decode.Metadata{Numbered: true, Major: 254, MinorCount: 1}
	unseen := eventOf(decode.Remove, "r1")
	unseen.Known = false
	secondPiece := loadOf(t, "r1", plainRow, plainRow)
	secondPiece.DM.Targets = secondPiece.DM.Targets[1:]
	for _, text := range []string{bare, runtime} {
		j := mustParse(t, text).ForHost("h")
		for i, c := range []struct {
			event *Event
			want  string
		}{
			{loadOf(t, "root", good), ""},
			{loadOf(t, "root", plainRow), "root/high"},
			{loadOf(t, "root", verityWith("ab1234", "")), "root/high"},
			{loadOf(t, "root", good, good), "root/high"},
			{loadOf(t, "root", strings.Replace(good, "blocks=n", "blocks=y", 1)), "root/high"},
			{loadOf(t, "root", strings.Replace(good, ",ignore_zero_blocks=n", "", 1)), "root/high"},
			{asReload(loadOf(t, "root", good)), "root/high"},
			{eventOf(decode.Resume, "root"), ""},
			{asIncomplete(eventOf(decode.Resume, "root")), "root/high"},
			{eventOf(decode.Clear, "root"), "root/high"},
			{eventOf(decode.Remove, "root"), "root/high"},
			{renameOf(t, "root", "old-root", good), ""},
			{eventOf(decode.Remove, "old-root"), "root/high"},
			{renameOf(t, "root", "r1", good), "root/high"},
			{newUUID, "root/high"},
			{renameOf(t, "r1", "root", plainRow), "root/high"},
			{renameOf(t, "r1", "root", good), ""},
			{renameOf(t, "r1", "root", good, plainRow), "root/high"},
			{wrongMajor, "root/high"},
			{asReload(loadOf(t, "root2", plainRow, xtsRow, nameless)), ""},
			{secondPiece, "any-r/high"},
			{eventOf(decode.Remove, "r1"), ""},
			{unseen, "any-r/high"},
			{loadOf(t, "xroot", good), "no_matching_policy/high"},
			{eventOf(decode.Resume, "xroot"), ""},
		} {
			expect(t, fmt.Sprint(i), j.Event(c.event, nil), c.want)
		}
	}
}

func TestKeylimeState(t *testing.T) {
	j := mustParse(t, sample(t, "keylime.json")).ForHost("h")
	root := viewOf(t, "root", 0, verityWith("ab12", ""))
	waiting := func(d device.View) device.View { d.Active, d.Inactive = nil, d.Active; return d }
	expect(t, "in use", stateOf(j, root))
	expect(t, "renamed", stateOf(j, viewOf(t, "old-root", 0, verityWith("ab12", ""))))
	expect(t, "impostor", stateOf(j, viewOf(t, "old-root", 0, plainRow)), "root/high")
	expect(t, "removed", stateOf(j, removed(root)), "root/high")
	expect(t, "required, not resumed", stateOf(j, waiting(root)), "root/high")
	expect(t, "optional, not resumed", stateOf(j, root, waiting(viewOf(t, "r1", 1, plainRow))), "any-r/high")
	expect(t, "recheck", j.Recheck([]device.View{root, viewOf(t, "r1", 1, xtsRow), viewOf(t, "x", 2, xtsRow)}, nil), "any-r/high", "no_matching_policy/high")
}

// The expected results are those of Python's re.fullmatch.
func TestPythonPatterns(t *testing.T) {
	for _, c := range []struct{ pattern, match, miss string }{
		{`ra{,2}`, "raa", "ra{,2}"},
		{`r[{,2}]`, "r,", "r0"},
		{`r[]{,2}]`, "r]", "r0"},
		{`r\d+\Z`, "r12", "r12\n"},
		{`r\\Z`, `r\Z`, "r"},
		{`r.`, "r1", "r\n"},
		{`(?i)R(?P<n>a|b)`, "ra", "rab"},
	} {
		j := mustParse(t, strings.Replace(sample(t, "keylime.json"), `"name": "r.*"`, fmt.Sprintf(`"name": %q`, c.pattern), 1)).ForHost("h")
		expect(t, c.pattern, j.Event(loadOf(t, c.match, plainRow), nil))
		expect(t, c.pattern, j.Event(loadOf(t, c.miss, plainRow), nil), "no_matching_policy/high")
	}
}

func TestKeylimeErrors(t *testing.T) {
	for _, c := range []struct{ old, with, want string }{
		{`"old-.+"`, `"(?!x).*"`, "line 10: cannot run the pattern"},
		{`"old-.+"`, `"(a)\\1"`, "backreferences"},
		{`"old-.+"`, `"[[:alpha:]]"`, "means something else in Python"},
		{`"root_digest"`, `"root_digets"`, `line 20: unknown attribute "root_digets": did you mean "root_digest"?`},
		{`"allow_clear": false,`, ``, "line 5: the rule lacks allow_clear"},
		{`"name": "root"`, `"name": null`, "line 13: name must be a string"},
		{`"match_on": "name"`, `"match_on": "nam"`, `did you mean "name"?`},
		{`"match_on"`, `"matchon"`, `line 3: unknown key "matchon": did you mean "match_on"?`},
		{`"major": 253`, `"major": [253]`, "line 15: major must be null"},
		{`"major": 253,`, `"major": 253`, "line 16: not valid JSON"},
		{`"major": 253`, `"major": NaN`, "line 15: not valid JSON"},
		{`"any-r"`, `"root"`, "already given on line 5"},
	} {
		expectError(t, strings.Replace(sample(t, "keylime.json"), c.old, c.with, 1), c.want)
	}
	expectError(t, `{"digests": {}, "ima": {"dm_policy": null}}`, "has no ima.dm_policy")
	expectError(t, `{"payload": "e30=", "payloadType": "x"}`, "signed Keylime envelope")
}
