package bench_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

func TestBootsAndFilesAreJudged(t *testing.T) {
	fleet := bench.NewFleet(bench.Config{Hosts: 3, Mix: bench.Steady, Firmware: true, Shipped: 100})
	text := fmt.Sprintf("version: 1\nboot: [{name: b, secure_boot: true, cmdline: %q}]\nfiles: [{name: f, allow: list}]", fleet.Cmdline())
	policy, err := verify.ParsePolicyFiles([]byte(text), func(string) (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(fleet.Allowlist())), nil })
	if err != nil {
		t.Fatal(err)
	}
	for i, faults := range [][]bench.Fault{nil, {bench.ChangedCmdline}, {bench.UnknownBinary}} {
		h := fleet.Hosts[i]
		var got, want []string
		for _, fault := range faults {
			h.Plant(fault)
			want = append(want, fault.Kind())
		}
		m := h.Next()
		key, keyErr := verify.ParseKey(h.PublicKey())
		values, err := verify.ParsePCRValues(m.PCRValues)
		file := verify.NewFile(verify.FileConfig{Config: verify.Config{Policy: policy}, Key: key, Evidence: verify.Evidence{
			Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce, PCRValues: values, FirmwareLog: m.FirmwareLog, Cmdline: m.Cmdline,
		}})
		if err := errors.Join(keyErr, err, file.Add(m.Records)); err != nil {
			t.Fatal(err)
		}
		report := file.Report()
		for _, a := range report.Anomalies {
			got = append(got, a.Kind)
		}
		if err := report.RequireAttested(); err != nil || !slices.Equal(got, want) || report.Boot.Kernel == "" {
			t.Errorf("with %v: %v, %+v, %v", faults, err, report.Boot, report.Anomalies)
		}
	}
}
