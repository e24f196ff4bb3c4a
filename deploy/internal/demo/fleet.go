package demo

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

// captureFiles holds files of testdata/corpus, unchanged.
//
//go:embed captures
var captureFiles embed.FS

// captureHosts gives each capture its host id.
var captureHosts = map[string]string{
	"tcb-mixed-6.12": "real-lvm-luks",
	"uefi-6.12":      "real-uefi",
	"four-banks-6.1": "real-four-banks",
}

const (
	simulatedHosts = 100
	roundCount     = 5
	keysName       = "keys"
	policyName     = "policy.yaml"
	capturesName   = "captures"
	policyTemplate = `version: 1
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

// fleet is what the demo sends.
type fleet struct {
	// rounds are sent in order. The last waits until a missing quote is overdue.
	rounds  [roundCount][]ingest.Message
	planted map[string]bench.Fault
}

// newFleet also writes the hosts' keys, their policy and the captures to dir.
func newFleet(dir string) (*fleet, error) {
	simulated := bench.NewFleet(bench.Config{Seed: 1, Hosts: simulatedHosts, Mix: bench.Steady})
	f := &fleet{planted: map[string]bench.Fault{}}
	for round := range f.rounds {
		for i, fault := range bench.Faults() {
			if h := simulated.Hosts[6+9*i]; round == faultRound(fault) {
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
	captures, err := fs.Sub(captureFiles, "captures")
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		simulated.WriteKeys(filepath.Join(dir, keysName)),
		os.WriteFile(filepath.Join(dir, policyName), fmt.Appendf(nil, policyTemplate, simulated.RootDigest()), 0o600),
		os.CopyFS(filepath.Join(dir, capturesName), captures))
	for capture, host := range captureHosts {
		err = errors.Join(err, f.addCapture(capture, host, filepath.Join(dir, keysName)))
	}
	return f, err
}

// faultRound says which faults a host boots with, and which strike later.
func faultRound(fault bench.Fault) int {
	switch fault {
	case bench.OutlierRoot, bench.WeakCipher, bench.IgnoreCorruption, bench.NeverQuotes:
		return 0
	default:
		return roundCount - 1
	}
}

func (f *fleet) hostWith(fault bench.Fault) string {
	for host, planted := range f.planted {
		if planted == fault {
			return host
		}
	}
	return ""
}

func (f *fleet) addCapture(capture, host, keyDir string) error {
	var readErr error
	read := func(file string) []byte {
		data, err := captureFiles.ReadFile("captures/" + capture + "/" + file)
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
