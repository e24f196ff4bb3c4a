package main

import (
	"bytes"
	"embed"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

// demoData holds files of testdata/corpus, unchanged.
//
//go:embed demodata
var demoData embed.FS

// demoCaptures gives each capture its host id.
var demoCaptures = map[string]string{
	"tcb-mixed-6.12": "real-lvm-luks",
	"uefi-6.12":      "real-uefi",
	"four-banks-6.1": "real-four-banks",
}

const (
	demoHosts          = 100
	demoRounds         = 5
	demoKeys           = "keys"
	demoPolicy         = "policy.yaml"
	demoCaptureDir     = "captures"
	demoPolicyTemplate = `version: 1
rules:
  - name: shipped-image
    hosts: {pattern: "host-.*"}
    devices: root
    targets:
      target_name: verity
      root_digest: "%s"
  - name: encrypted-storage
    hosts: {pattern: "host-.*"}
    devices: [home, scratch]
    rests_on: crypt
`
)

// demoFleet is what the demo sends.
type demoFleet struct {
	// rounds are sent in order. The last waits until a missing quote is overdue.
	rounds  [demoRounds][]ingest.Message
	planted map[string]bench.Fault
}

// newDemoFleet also writes the hosts' keys, their policy and the captures to dir.
func newDemoFleet(dir string) (*demoFleet, error) {
	simulated := bench.NewFleet(bench.Config{Seed: 1, Hosts: demoHosts, Mix: bench.Steady})
	f := &demoFleet{planted: map[string]bench.Fault{}}
	for round := range f.rounds {
		for i, fault := range bench.Faults() {
			if h := simulated.Hosts[6+9*i]; round == demoFaultRound(fault) {
				h.Plant(fault)
				f.planted[h.ID] = fault
			}
		}
		for _, m := range simulated.Round() {
			f.rounds[round] = append(f.rounds[round], ingest.Message{
				Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records,
				Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce,
			})
		}
	}
	captures, err := fs.Sub(demoData, "demodata")
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		simulated.WriteKeys(filepath.Join(dir, demoKeys)),
		os.WriteFile(filepath.Join(dir, demoPolicy), fmt.Appendf(nil, demoPolicyTemplate, simulated.RootDigest()), 0o600),
		os.CopyFS(filepath.Join(dir, demoCaptureDir), captures))
	for capture, host := range demoCaptures {
		err = errors.Join(err, f.addCapture(capture, host, filepath.Join(dir, demoKeys)))
	}
	return f, err
}

// demoFaultRound says which faults a host boots with, and which strike later.
func demoFaultRound(fault bench.Fault) int {
	switch fault {
	case bench.OutlierRoot, bench.WeakCipher, bench.IgnoreCorruption, bench.NeverQuotes:
		return 0
	default:
		return demoRounds - 1
	}
}

func (f *demoFleet) hostWith(fault bench.Fault) string {
	for host, planted := range f.planted {
		if planted == fault {
			return host
		}
	}
	return ""
}

func (f *demoFleet) addCapture(capture, host, keyDir string) error {
	var readErr error
	read := func(file string) []byte {
		data, err := demoData.ReadFile("demodata/" + capture + "/" + file)
		readErr = errors.Join(readErr, err)
		return data
	}
	nonce, nonceErr := hex.AppendDecode(nil, bytes.TrimSpace(read("nonce.hex")))
	values, valuesErr := verify.ParsePCRValues(read("pcrs.json"))
	f.rounds[0] = append(f.rounds[0], ingest.Message{
		Host: host, BootID: strings.TrimSpace(string(read("boot_id"))), FirstRecord: 1,
		Records: read("binary_runtime_measurements"),
		Quote:   read("quote.msg"), Signature: read("quote.sig"), Nonce: nonce, PCRValues: []byte(values.String()),
	})
	keyErr := os.WriteFile(filepath.Join(keyDir, host+".pem"), read("ak.pem"), 0o600)
	return errors.Join(readErr, nonceErr, valuesErr, keyErr)
}
