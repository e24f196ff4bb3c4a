package policy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

const broken = "r/high"

func wideStripe() string {
	attrs := "stripes=40,chunk_size=8"
	for i := range 40 {
		attrs += fmt.Sprintf(",stripe_%[1]d_device_name=253:1,stripe_%[1]d_physical_start=0,stripe_%[1]d_status=A", i)
	}
	return cut(row("striped", attrs))
}

func TestConstraints(t *testing.T) {
	mirror := row("mirror", "nr_mirrors=2,mirror_device_0=7:0,mirror_device_0_status=A,mirror_device_1=7:1,mirror_device_1_status=A")
	for _, c := range []struct{ targets, pass, fail string }{
		{"{root_digest: AB12}", verityWith("ab12", ""), verityWith("ab13", "")},
		{"{root_digest: ab12}", verityWith("AB12", ""), plainRow},
		{"{root_digest: [0012, 1e10]}", verityWith("0012", ""), verityWith("12", "")},
		{"{root_digest: [0012, 1e10]}", verityWith("1e10", ""), nameless},
		{"{root_digest: {pattern: 'AB|cd'}}", verityWith("ab", ""), verityWith("abcd", "")},
		{"{root_digest: {not: [AB]}}", verityWith("cd", ""), verityWith("ab", "")},
		{"{root_digest: {not: [AB]}}", verityWith("cd", ""), plainRow},
		{"{root_digest: ab}", verityWith("ab", ""), verityWith("cd", ",root_hash_sig_key_desc=x,root_digest=ab")},
		{"{type: {not: linear}}", xtsRow, nameless},
		{"{type: '*'}", plainRow, nameless},
		{"{allow_discards: false}", xtsRow, strings.Replace(xtsRow, "discards=n", "discards=y", 1)},
		{"{allow_discards: Yes}", strings.Replace(xtsRow, "discards=n", "discards=y", 1), xtsRow},
		{"{key_size: {min: 64}}", xtsRow, cryptWith("aes-xts-plain64", 32, 1, 0, 0)},
		{"{key_size: [32, {min: 40, max: 48}]}", cryptWith("aes-xts-plain64", 48, 1, 0, 0), xtsRow},
		{"{cipher_string: 'aes-*-plain64'}", xtsRow, cryptWith("aes-xts-plain64be", 64, 1, 0, 0)},
		{"{cipher_string: {pattern: 'aes.*', not: '*cbc*'}}", xtsRow, cryptWith("aes-cbc-plain", 32, 1, 0, 0)},
		{"{verity_mode: {unset: true}}", verityWith("ab", ""), verityWith("ab", ",verity_mode=panic_on_corruption")},
		{"{verity_mode: {unset: true}}", verityWith("ab", ""), wideStripe()},
		{"{verity_mode: {unset: true}}", verityWith("ab", ""), nameless},
		{"{verity_mode: {not: ignore_corruption}}", verityWith("ab", ",verity_mode=panic_on_corruption"), verityWith("ab", "")},
		{"{stripe_*_status: A}", row("striped", "stripes=1,stripe_0_status=A"), wideStripe()},
		{"{stripe_0_status: A, stripes: 40}", wideStripe(), plainRow},
		{"{mirror_device_*: '7:*'}", mirror, strings.Replace(mirror, "7:1", "8:1", 1)},
		{"[{type: linear}, {type: crypt, len: 8}]", xtsRow, verityWith("ab", "")},
	} {
		j := judgeOf(t, "targets: "+c.targets)
		expect(t, c.targets+" passes", j.Event(loadOf(t, "d", c.pass), nil))
		expect(t, c.targets+" fails", j.Event(loadOf(t, "d", c.pass, c.fail, c.fail), nil), broken)
	}
}

func TestFindingNamesRuleAndValues(t *testing.T) {
	got := judgeOf(t, "targets: {root_digest: [aa, bb], type: verity}").Event(loadOf(t, "ro\not", verityWith("cc", "")), nil)
	want := Finding{
		Kind: "rule_violated", Severity: "high", Rule: "r", Device: "ro\not", Found: "cc", Wanted: `root_digest "aa" or "bb"`,
		Message: `Device "ro\not" has root_digest "cc" in target 0; rule "r" wants root_digest "aa" or "bb". ` + adviceRestore,
	}
	if len(got) != 1 || got[0] != want {
		t.Errorf("got %+v", got)
	}
}

func TestEvents(t *testing.T) {
	const pinned = "devices: root, targets: {root_digest: aa}"
	good, bad := verityWith("aa", ""), verityWith("bb", "")
	newUUID := eventOf(decode.Rename, "root")
	newUUID.DM.NewName, newUUID.DM.NewUUID, newUUID.Active = []byte("root"), []byte("u"), loadOf(t, "root", bad).DM.Targets
	for i, c := range []struct {
		rule  string
		event *Event
		want  string
	}{
		{pinned, loadOf(t, "root2", bad), ""},
		{pinned, asIncomplete(eventOf(decode.Resume, "root")), broken},
		{pinned + ", allow_unmeasured: true", asIncomplete(eventOf(decode.Resume, "root")), ""},
		{pinned + ", allow_unmeasured: true", loadOf(t, "root", nameless, good), ""},
		{pinned + ", allow_unmeasured: true", loadOf(t, "root", nameless, plainRow), broken},
		{pinned, renameOf(t, "tmp", "root", good), ""},
		{pinned, renameOf(t, "tmp", "root", bad), broken},
		{pinned, asIncomplete(renameOf(t, "tmp", "root", good)), broken},
		{pinned, renameOf(t, "root", "tmp", good), broken},
		{pinned + ", allow_rename_away: true", renameOf(t, "root", "tmp", good), ""},
		{pinned + ", forbid: reload", asReload(loadOf(t, "root", bad)), broken},
		{"devices: {uuid: u}, targets: {root_digest: aa}", newUUID, broken},
		{"devices: {pattern: 'r.*'}, targets: {root_digest: aa}", loadOf(t, "r\n\xff", bad), broken},
		{"devices: r*, targets: {root_digest: aa}", renameOf(t, "root", "root2", good), ""},
		{"devices: {type: verity}, targets: {root_digest: aa}", loadOf(t, "d", plainRow, nameless, good), ""},
		{"devices: {type: verity}, targets: {root_digest: aa}", loadOf(t, "d", plainRow, bad), broken},
		{"devices: {type: verity}, targets: {root_digest: aa}", asIncomplete(eventOf(decode.Resume, "d")), broken},
		{"devices: root, num_targets: 1", loadOf(t, "root", good, good), broken},
		{"devices: root, num_targets: 1", renameOf(t, "tmp", "root", good, good), broken},
		{"devices: root, num_targets: 2", renameOf(t, "tmp", "root", good, good), ""},
		{"devices: root, rests_on: crypt", renameOf(t, "root", "tmp", good), broken},
		{"devices: root, forbid: reload", loadOf(t, "root", good), ""},
		{"devices: root, forbid: reload", asReload(loadOf(t, "root", good)), broken},
		{"devices: root, forbid: reload", asReload(eventOf(decode.Resume, "root")), broken},
		{"devices: root, forbid: reload", eventOf(decode.Remove, "root"), ""},
		{"devices: root, forbid: remove", eventOf(decode.Remove, "root"), broken},
		{"devices: root, forbid: remove", renameOf(t, "root", "tmp", good), broken},
		{"devices: root, forbid: clear", eventOf(decode.Clear, "root"), broken},
		{"devices: root, forbid: rename", renameOf(t, "tmp", "root", good), broken},
		{"devices: root, forbid: rename", renameOf(t, "a", "b", good), ""},
		{"devices: {not: root}, forbid: load", loadOf(t, "root", good), ""},
		{"devices: {not: root}, forbid: load", loadOf(t, "other", good), broken},
		{"devices: {not: root}, forbid: load", renameOf(t, "root", "other", good), broken},
	} {
		expect(t, fmt.Sprint(i, " ", c.rule), judgeOf(t, c.rule).Event(c.event, nil), c.want)
	}
}

func TestHostsShareJudges(t *testing.T) {
	p := mustParse(t, sample(t, "fleet.yaml"))
	if a, b := p.ForHost("web-1"), p.ForHost("web-2"); a != b || a == p.ForHost("db-1") || !p.SelectsHosts() || Default().SelectsHosts() {
		t.Error("judges are not shared by exactly the hosts with the same rules")
	}
	expect(t, "selected", p.ForHost("web-1").Event(loadOf(t, "root", plainRow), nil), "root-image/high")
	expect(t, "other", p.ForHost("my-web-1").Event(loadOf(t, "root", plainRow), nil))
}

func TestRequired(t *testing.T) {
	root := viewOf(t, "root", 0, xtsRow)
	waiting, renamed := root, root
	waiting.Active, waiting.Inactive = nil, root.Active
	renamed.Certain, renamed.OtherNames = false, []string{"tmp"}
	j := judgeOf(t, "devices: root, required: true, grace: 1m")
	expect(t, "present", stateOf(j, removed(root), root))
	for name, d := range map[string]device.View{"other": viewOf(t, "r", 0, xtsRow), "removed": removed(root), "waiting": waiting, "renamed": renamed} {
		expect(t, name, stateOf(j, d), broken)
	}
	expect(t, "each name", stateOf(judgeOf(t, "devices: [root, a, b], required: true"), root), broken, broken)
	typed := judgeOf(t, "devices: {type: crypt}, required: true")
	expect(t, "type", stateOf(typed, root))
	expect(t, "type in doubt", stateOf(typed, mayHave(root, tableOf(t, plainRow))), broken)

	if findings, again := j.State(nil, 59*time.Second, nil); len(findings) != 0 || !again {
		t.Errorf("within grace: %v, %v", findings, again)
	}
	if findings, again := j.State(nil, time.Minute, nil); len(findings) != 1 || findings[0].Kind != "required_device_missing" || again {
		t.Errorf("after grace: %v, %v", findings, again)
	}
}

func TestRestsOn(t *testing.T) {
	luks, top := viewOf(t, "luks", 1, xtsRow), viewOf(t, "top", 0, linearOn("253:1"))
	partial := viewOf(t, "top", 0, linearOn("253:1"))
	partial.Active.Complete = false
	j := judgeOf(t, "devices: top, rests_on: crypt")
	for name, devices := range map[string][]device.View{
		"itself":        {viewOf(t, "top", 0, xtsRow)},
		"linear":        {top, luks},
		"two levels":    {viewOf(t, "top", 0, linearOn("253:2"), linearOn("253:1")), viewOf(t, "mid", 2, linearOn("253:1")), luks},
		"old minor":     {top, removed(viewOf(t, "old", 1, plainRow)), luks},
		"both closed":   {removed(top), removed(luks), viewOf(t, "new", 1, plainRow)},
		"both are good": {top, mayHave(luks, tableOf(t, xtsRow, xtsRow))},
	} {
		expect(t, name, stateOf(j, devices...))
	}
	for name, devices := range map[string][]device.View{
		"bare disk":      {viewOf(t, "top", 0, plainRow)},
		"one plain row":  {viewOf(t, "top", 0, linearOn("253:1"), plainRow, plainRow), luks},
		"null cipher":    {top, viewOf(t, "luks", 1, nullRow)},
		"nameless":       {viewOf(t, "top", 0, nameless), luks},
		"cut stripe":     {viewOf(t, "top", 0, wideStripe()), luks},
		"raid":           {viewOf(t, "top", 0, row("raid", "raid_type=raid1")), luks},
		"incomplete":     {partial, luks},
		"lower in doubt": {top, mayHave(luks, tableOf(t, plainRow))},
		"upper in doubt": {mayHave(top, tableOf(t, plainRow)), luks},
		"lower removed":  {top, removed(luks)},
		"may be back":    {removed(viewOf(t, "top", 0, plainRow))},
		"cycle":          {top, viewOf(t, "loop", 1, linearOn("253:0"))},
	} {
		expect(t, name, stateOf(j, devices...), broken)
	}
	expect(t, "beneath crypt", stateOf(judgeOf(t, "devices: luks, rests_on: verity"), luks, viewOf(t, "v", 2, verityWith("aa", ""))), broken)
}

func TestRecheckJudgesLiveTables(t *testing.T) {
	j := judgeOf(t, "devices: root, targets: {root_digest: aa}")
	good, bad := viewOf(t, "root", 0, verityWith("aa", "")), viewOf(t, "root", 0, verityWith("bb", ""))
	expect(t, "good", j.Recheck([]device.View{good, removed(bad)}, nil))
	expect(t, "bad", j.Recheck([]device.View{bad, viewOf(t, "n", 1, nullRow)}, nil), broken, "weak_cipher/critical")
	expect(t, "in doubt", j.Recheck([]device.View{mayHave(good, bad.Active)}, nil), broken)
}
