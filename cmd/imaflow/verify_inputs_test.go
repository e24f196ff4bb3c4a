package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// A verifyCase is a command line, and what it must and must not print on either output.
type verifyCase struct {
	args      string
	exit      int
	want, not string
}

func cases(folder string) fixture.Capture {
	return fixture.Capture{Dir: filepath.Join(fixture.Root(), "testdata", "cases", folder)}
}

func (c verifyCase) run(t *testing.T, folder string) {
	t.Helper()
	args := strings.Fields(c.args)
	for i := range args {
		args[i] = strings.Trim(args[i], `"`)
	}
	stdout, stderr, exit := runVerify(t, cases(folder), nil, args...)
	if shown := stdout + stderr; exit != c.exit || !strings.Contains(shown, c.want) || c.not != "" && strings.Contains(shown, c.not) {
		t.Errorf("verify %s: exit %d, want %d with %q and without %q:\n%s", c.args, exit, c.exit, c.want, c.not, shown)
	}
}

func TestFilesAsPeopleBringThem(t *testing.T) {
	// A flag that is given again replaces the one here.
	const evidence = "--key ak.pem --quote quote.msg --signature quote.sig --nonce a1b2c3d4e5f60718 --pcr-values quote.pcrs "
	const attested = "ATTESTED: the TPM's quote covers the whole log\n7 records"
	for _, c := range []verifyCase{
		{evidence + "good.log", 0, attested, "warning"},
		{evidence + "ssh-closed.log", 0, attested, ""},
		{evidence + "wrapped-buffer.log", 0, attested, ""},
		{evidence + "sm3-list.log", 0, attested, ""},
		{evidence + "--quote unused-bank.msg --signature unused-bank.sig good.log", 1, "PCR 10 of bank sha256 is zero, so it was never extended", "reordered"},
		{evidence + "--quote unused-bank.msg --signature unused-bank.sig --pcr-values= good.log", 1, "never extended", "\nATTESTED"},
		{evidence + "--quote nonce-file.msg --signature nonce-file.sig --nonce 6f726465722d34373131 good.log", 1, "found 6f726465722d343731310a, wanted 6f726465722d34373131. They differ only in a line ending", "key"},
		{"wrapped-name.log", 0, "3 records", "mismatch"},
		{"wrapped-name.log", 0, "restored 1 record", ""},
		{"grep-colour.log", 0, "4 device-mapper events", "mismatch"},
		{"grep-colour.log", 0, "log_gap", ""},
		{evidence + "--signature signature-base64.sig good.log", 0, attested, ""},
		{evidence + "--quote quote-with-size.msg good.log", 0, attested, ""},
		{evidence + "--pcr-values pcr-plain-values.bin good.log", 0, attested, ""},
		{evidence + "--pcr-values pcr-marshaled.bin good.log", 0, attested, ""},
		{"--pcr-values pcr-sysfs.txt good.log", 0, "7 of 7 records replay", ""},
		{"binary-crlf.bin", 2, "binary log that a terminal, an editor or a text-mode copy has altered", ""},
		{"firmware-log.bin", 2, "--firmware-log: the IMA log is /sys/kernel/security/ima/binary_runtime_measurements", ""},
		{"--pcr-values register-2.txt register-2.log", 0, "PCR 2 replays to sha384:69de20376eaee88b3af0", "PCR 10"},
	} {
		c.run(t, "inputs")
	}
}

const quotedGood = "--key ak.pem --nonce 01 --quote good.msg --signature good.sig "

func TestNothingCheckedIsNoSuccess(t *testing.T) {
	const noDM = "--key ak.pem --nonce 01 --quote no-dm.msg --signature no-dm.sig "
	verifyCase{quotedGood + "--require-attested --json good.log", 0, `"nonce_checked":true`, "imaflow:"}.run(t, "engine")
	for _, c := range []verifyCase{
		{args: quotedGood + `--nonce "" good.log`, want: "warning: --nonce is empty"},
		{args: quotedGood + `--nonce 0x good.log`, want: "warning: --nonce is empty"},
		{args: quotedGood + `--nonce= --json good.log`, want: `"nonce_checked":false`},
		{args: "--key ak.pem --quote good.msg --signature good.sig good.log", want: "of unknown age"},
		{args: noDM + `--policy "" no-dm.log`, want: "warning: --policy is empty"},
		{args: "--key ak.pem good.log", want: "warning: --key is unused"},
		{args: "good.log", want: "NOT ATTESTED"},
		{args: quotedGood + "--quote first-record.msg --signature first-record.sig good.log", want: "1 of 3 records"},
	} {
		c.run(t, "engine")
		c.args, c.exit = "--require-attested "+c.args, 1
		c.run(t, "engine")
	}
}

func TestEmptyVariable(t *testing.T) {
	t.Setenv("IMAFLOW_POLICY", "")
	t.Setenv("IMAFLOW_NONCE", "")
	t.Setenv("IMAFLOW_BROKERS", "")
	verifyCase{quotedGood + "good.log", 0, "warning: IMAFLOW_POLICY is empty", "IMAFLOW_NONCE"}.run(t, "engine")
	verifyCase{quotedGood + "--require-attested good.log", 1, "--policy is empty", "BROKERS"}.run(t, "engine")
}

func TestARuleByLabelNeedsTheLabel(t *testing.T) {
	policy := filepath.Join(t.TempDir(), "policy.yaml")
	if err := os.WriteFile(policy, []byte("version: 1\nrules:\n  - {name: r, labels: {env: prod}, devices: absent, required: true}\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	verifyCase{"--policy " + policy + " good.log", 2, "--label env=VALUE", ""}.run(t, "engine")
	verifyCase{"--policy " + policy + " --label Env=prod good.log", 1, "required_device_missing", ""}.run(t, "engine")
	verifyCase{"--policy " + policy + " --label env= good.log", 0, "No anomalies", "warning: --label"}.run(t, "engine")
}

func TestJSONIsInProportionToTheLog(t *testing.T) {
	const logSize = 293_000
	stdout, _, _ := runVerify(t, cases("engine"), nil, "--json", "json-growth.log.gz")
	var short verify.Report
	if err := json.Unmarshal([]byte(stdout), &short); err != nil || len(stdout) > 2*logSize {
		t.Fatalf("%d bytes, error %v", len(stdout), err)
	}
	whole, err := verifyLog(cases("engine").Path("json-growth.log.gz"), verify.FileConfig{})
	if err != nil {
		t.Fatal(err)
	}
	// Following same_rows gives every candidate back.
	listed := map[string][]verify.Target{}
	for _, d := range short.Devices {
		for _, table := range append([]*verify.Table{d.Active, d.Inactive}, d.Candidates...) {
			if table != nil {
				listed[table.Hash] = append(listed[table.Hash], table.Targets...)
			}
		}
	}
	for i, d := range short.Devices {
		for n, table := range d.Candidates {
			rows := slices.Clone(table.Targets)
			for _, same := range table.SameRows {
				rows = append(rows, slices.DeleteFunc(slices.Clone(listed[same.Table]), func(row verify.Target) bool { return row.Index < same.First || row.Index > same.Last })...)
			}
			slices.SortFunc(rows, func(a, b verify.Target) int { return int(a.Index) - int(b.Index) })
			if want := whole.Devices[i].Candidates[n].Targets; !reflect.DeepEqual(rows, want) || table.Complete && len(table.SameRows) > 0 {
				t.Fatalf("candidate %d of %s has %d rows, want %d equal ones", n, d.Name, len(rows), len(want))
			}
		}
	}
}

func TestRealLogsAreNeverAbridged(t *testing.T) {
	for _, c := range fixture.All(t) {
		report, err := verifyLog(c.Path("binary_runtime_measurements"), verify.FileConfig{})
		if err != nil || !reflect.DeepEqual(report.Abridged(), report) {
			t.Errorf("%s is abridged; error %v", c.Name, err)
		}
	}
}
