package main

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// runVerify runs the command in a capture's directory.
func runVerify(t *testing.T, c fixture.Capture, stdin []byte, args ...string) (stdout, stderr string, exit int) {
	t.Helper()
	var out, problems bytes.Buffer
	command := exec.Command(servers.Binary(t, "imaflow"), append([]string{"verify"}, args...)...)
	command.Dir, command.Stdin, command.Stdout, command.Stderr = c.Dir, bytes.NewReader(stdin), &out, &problems
	if err := command.Run(); command.ProcessState == nil {
		t.Fatal(err)
	}
	return out.String(), problems.String(), command.ProcessState.ExitCode()
}

func TestVerifyCommand(t *testing.T) {
	c := fixture.Named("tcb-mixed-6.12")
	log := c.Log(t)
	quote := []string{"--key", "ak.pem", "--quote", "quote.msg", "--signature", "quote.sig", "--nonce", c.Text(t, "nonce.hex"), "--pcr-values", "quote.pcrs"}
	for name, test := range map[string]struct {
		args  []string
		stdin []byte
		exit  int
		want  string
	}{
		"attested":       {slices.Concat(quote, []string{"ascii_runtime_measurements"}), nil, 0, "ATTESTED: the TPM's quote covers the whole log\n2665 records"},
		"expected":       {[]string{"--pcr-values", "pcrs.json", "-"}, log, 0, "NOT ATTESTED: 2665 of 2665 records replay"},
		"edited":         {slices.Concat(quote, []string{"-"}), bytes.Replace(log, []byte("key_size=64"), []byte("key_size=32"), 1), 1, "template_digest_mismatch, record 2557"},
		"no key":         {slices.Concat(quote[2:], []string{"-"}), log, 1, "key_unknown"},
		"cut":            {[]string{"-"}, log[:len(log)-9], 2, "record 2665"},
		"empty":          {[]string{"-"}, nil, 2, "holds no IMA records"},
		"no such file":   {[]string{"absent"}, nil, 2, "absent"},
		"wrong key":      {[]string{"--key", "ek.tpm2b", "-"}, log, 2, "ek.tpm2b: not a restricted signing key"},
		"half a quote":   {[]string{"--quote", "quote.msg", "-"}, log, 2, "go together"},
		"swapped":        {[]string{"--quote", "quote.sig", "--signature", "quote.msg", "-"}, log, 2, "quote.msg is the quote"},
		"base64":         {[]string{"--quote", "/dev/stdin", "--signature", "quote.sig", "ascii_runtime_measurements"}, []byte("/1RDR4AY"), 2, "base64"},
		"nonce's file":   {slices.Concat(quote[:6], []string{"--nonce", "nonce.hex", "-"}), log, 2, "hex digits"},
		"unknown option": {[]string{"--jsno", "-"}, log, 2, "--json"},
	} {
		t.Run(name, func(t *testing.T) {
			stdout, stderr, exit := runVerify(t, c, test.stdin, test.args...)
			shown := stdout
			if test.exit == program.ExitUnusable {
				shown = stderr
			}
			if exit != test.exit || !strings.Contains(shown, test.want) {
				t.Errorf("exit %d, want %d and %q:\n%s%s", exit, test.exit, test.want, stdout, stderr)
			}
		})
	}
}

func TestVerifyJSONHasTheContractsFields(t *testing.T) {
	stdout, _, _ := runVerify(t, fixture.Named("lifecycle-6.12"), nil, "--json", "binary_runtime_measurements")
	for _, want := range []string{
		`{"records":151,"dm_events":150,"violations":0,"attested_records":0,`, `"sha1":{"10":"`, `"anomalies":[]`,
		`{"name":"tenant2","uuid":"","major":253,"minor":0,"present":true,"attested":false,"certain":true,"active":{"hash":"sha256:88c5`,
		`"complete":true,"num_targets":1,"targets":[{"index":0,"begin":0,"len":4096,"type":"linear","version":"1.4.0","attrs":{"device_name":"7:1","start":"128"}`,
		`"inactive":null,"candidates":[]`,
	} {
		if !strings.Contains(stdout, want) {
			t.Errorf("the output lacks %s", want)
		}
	}
	if !json.Valid([]byte(stdout)) {
		t.Error("the output is not one JSON value")
	}
}

func TestTreeDrawsStacksAndEscapesNames(t *testing.T) {
	on := func(name, kind string, minor uint32, lower ...string) verify.Device {
		table := &verify.Table{Complete: true, NumTargets: 1, Targets: []verify.Target{{Len: 2048, Type: kind, DataDevices: lower}}}
		return verify.Device{Name: name, Major: 253, Minor: minor, Present: true, Certain: true, Active: table}
	}
	var out strings.Builder
	printDevices(&out, []verify.Device{
		on("home", "linear", 1, "253:0"), on("luks", "crypt", 0), on("a\x1b[2J\n\xff", "linear", 2, "253:0"), on("top", "linear", 3, "253:1", "8:0"),
		on("ring", "linear", 4, "253:4"),
	}, false, false)
	want := `
NAME              MAJ:MIN  SIZE  TABLE   STATE
luks              253:0    1M    crypt   certain
├─home            253:1    1M    linear  certain
│ └─top           253:3    1M    linear  certain
└─a\x1b[2J\n\xff  253:2    1M    linear  certain
ring              253:4    1M    linear  certain
└─ring            253:4    1M    linear  certain
`
	if out.String() != want {
		t.Errorf("got:%s\nwant:%s", out.String(), want)
	}
}

func TestTreeDescribesAWideDeviceOnce(t *testing.T) {
	const width = 2000
	top := verify.Device{Name: "top", Major: 253, Minor: width, Present: true, Active: &verify.Table{Complete: true}}
	var devices []verify.Device
	for i := range uint32(width) {
		lower := verify.Device{Name: "lower", Major: 253, Minor: i, Present: true}
		top.Active.Targets = append(top.Active.Targets, verify.Target{Type: "linear", DataDevices: []string{deviceNumber(&lower)}})
		devices = append(devices, lower)
	}
	var out strings.Builder
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	printDevices(&out, append(devices, top), false, true)
	runtime.ReadMemStats(&after)
	drawn, allocated := strings.Count(out.String(), "linear (2000 targets)"), after.TotalAlloc-before.TotalAlloc
	if drawn != width || allocated > 8*width*width {
		t.Errorf("drawn %d times, with %d bytes allocated", drawn, allocated)
	}
}
