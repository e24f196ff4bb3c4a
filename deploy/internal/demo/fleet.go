package demo

import (
	"bytes"
	"embed"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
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
	shippedFiles   = 5000
	absentHost     = "host-101"
	// roundCount rounds are sent before the report. The last waits until a missing quote is overdue.
	roundCount     = 5
	inventoryName  = "inventory.csv"
	keysName       = "keys"
	policyName     = "policy.yaml"
	allowlistName  = "image.sha256sum"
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
boot:
  - name: locked-down
    hosts: {pattern: "host-.*"}
    secure_boot: true
    cmdline: "%s"
files:
  - name: shipped-files
    hosts: {pattern: "host-.*"}
    allow: %s
`
)

// fleet is the demo's hosts.
type fleet struct {
	simulated *bench.Fleet
	captures  []ingest.Message
	planted   map[string]bench.Fault
	// turning is the host that is given a fault once it is trusted, and then rebooted.
	turning *bench.Host
}

// newFleet also writes the hosts' keys, their policy, the inventory and the captures to dir.
func newFleet(dir string) (*fleet, error) {
	simulated := bench.NewFleet(bench.Config{Seed: 1, Hosts: simulatedHosts, Mix: bench.Steady, Firmware: true, Shipped: shippedFiles})
	f := &fleet{simulated: simulated, planted: map[string]bench.Fault{}, turning: simulated.Hosts[simulatedHosts-1]}
	for i, fault := range append(bench.Faults(), bench.ChangedCmdline, bench.UnknownBinary) {
		f.planted[simulated.Hosts[(6+9*i)%simulatedHosts].ID] = fault
	}
	captures, err := fs.Sub(captureFiles, "captures")
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		simulated.WriteKeys(filepath.Join(dir, keysName)),
		os.WriteFile(filepath.Join(dir, policyName), fmt.Appendf(nil, policyTemplate, simulated.RootDigest(), simulated.Cmdline(), allowlistName), 0o600),
		os.WriteFile(filepath.Join(dir, allowlistName), simulated.Allowlist(), 0o600),
		os.WriteFile(filepath.Join(dir, inventoryName), f.inventory(), 0o600),
		os.CopyFS(filepath.Join(dir, capturesName), captures))
	for capture, host := range captureHosts {
		err = errors.Join(err, f.addCapture(capture, host, filepath.Join(dir, keysName)))
	}
	return f, err
}

// inventory lists every host, and one more that never reports.
func (f *fleet) inventory() []byte {
	envs, roles, zones := []string{"prod", "prod", "prod", "staging"}, []string{"web", "web", "db", "web", "cache"}, []string{"eu-1", "eu-2", "us-1"}
	csv := []byte("host,env,role,zone\n")
	for i, h := range f.simulated.Hosts {
		csv = fmt.Appendf(csv, "%s,%s,%s,%s\n", h.ID, envs[i%len(envs)], roles[i%len(roles)], zones[i%len(zones)])
	}
	for _, host := range slices.Sorted(maps.Values(captureHosts)) {
		csv = fmt.Appendf(csv, "%s,lab,capture,eu-1\n", host)
	}
	return fmt.Appendf(csv, "%s,prod,db,us-1\n", absentHost)
}

// round returns a message of every simulated host. Rounds count from 0, and the first has the captures too.
func (f *fleet) round(number int) (messages []ingest.Message) {
	for _, h := range f.simulated.Hosts {
		// A later quote by the right key would clear the host that signs with a wrong one, so it keeps that up.
		if fault, ok := f.planted[h.ID]; ok && (number == faultRound(fault) || fault == bench.WrongKey && number >= roundCount) {
			h.Plant(fault)
		}
		messages = append(messages, nextMessage(h))
	}
	if number == 0 {
		messages = append(messages, f.captures...)
	}
	return messages
}

func nextMessage(h *bench.Host) ingest.Message {
	m := h.Next()
	return ingest.Message{
		Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records,
		Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce, Beacon: m.Beacon,
		PCRValues: m.PCRValues, FirmwareLog: m.FirmwareLog, Cmdline: m.Cmdline,
	}
}

// faultRound says which faults a host boots with, and which strike later.
func faultRound(fault bench.Fault) int {
	switch fault {
	case bench.OutlierRoot, bench.WeakCipher, bench.IgnoreCorruption, bench.NeverQuotes, bench.ChangedCmdline:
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
	f.captures = append(f.captures, ingest.Message{
		Host: host, BootID: strings.TrimSpace(string(read("boot_id"))), FirstRecord: 1,
		Records: read("binary_runtime_measurements"),
		Quote:   read("quote.msg"), Signature: read("quote.sig"), Nonce: nonce, PCRValues: []byte(values.String()),
	})
	keyErr := os.WriteFile(filepath.Join(keyDir, host+".pem"), read("ak.pem"), 0o600)
	return errors.Join(readErr, nonceErr, valuesErr, keyErr)
}
