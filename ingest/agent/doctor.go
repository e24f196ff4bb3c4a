package agent

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/agent/internal/state"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/topic"
)

// Outcome is how a check went.
type Outcome string

// The outcomes of a check.
const (
	Passed Outcome = "ok"
	// Warned: the host can be attested, but less is known of it than could be.
	Warned Outcome = "warning"
	// Failed: the host's devices cannot be attested.
	Failed Outcome = "problem"
)

// Check is one finding of Diagnose.
type Check struct {
	Name    string  `json:"name"`
	Outcome Outcome `json:"outcome"`
	Detail  string  `json:"detail"`
	// Fix says what to do, unless the check passed.
	Fix string `json:"fix,omitempty"`
}

const (
	keyChanged    = "the attestation key is not the one that imaflow-agent key last printed"
	keyChangedFix = "give both commands the same --key-label and --tpm, or run imaflow-agent key and enrol the host again"
)

// Diagnose checks that a host is ready for Run, and changes nothing. System is the host's root
// file system, in which it reads proc, sys, boot and etc.
func Diagnose(ctx context.Context, config Config, system fs.FS) ([]Check, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	d := &doctor{Config: config, system: system, devices: make(map[string]bool)}
	d.checkLog()
	d.checkPolicy()
	d.checkDevices()
	d.checkDuplicates()
	d.checkTPM(ctx)
	d.checkReplay(ctx)
	d.checkEndorsement(ctx)
	d.checkFirmwareLog()
	d.checkLive()
	d.checkState()
	d.checkBrokers(ctx)
	return d.checks, nil
}

type doctor struct {
	Config
	system fs.FS
	checks []Check

	// What the log holds, if logRead.
	logRead  bool
	request  tpm.Request
	dmEvents int
	devices  map[string]bool

	// quotedBank is zero unless the TPM gave a quote.
	quotedBank crypto.Hash
}

func (d *doctor) add(name string, outcome Outcome, detail, fix string) {
	d.checks = append(d.checks, Check{Name: name, Outcome: outcome, Detail: detail, Fix: fix})
}

func (d *doctor) checkLog() {
	records, err := d.readLog()
	d.logRead = err == nil
	switch {
	case errors.Is(err, fs.ErrPermission):
		d.add("log", Failed, err.Error(), "run the agent as root")
	case errors.Is(err, fs.ErrNotExist):
		d.add("log", Failed, err.Error(), "mount -t securityfs securityfs /sys/kernel/security; if it has no ima folder, boot a kernel built with CONFIG_IMA")
	case err != nil:
		d.add("log", Failed, err.Error(), "give --log the kernel's binary_runtime_measurements")
	case d.request.BootAggregate == nil:
		d.add("log", Failed, "the log does not start with boot_aggregate, so it cannot be replayed", "stop whatever trims the log, and reboot")
	default:
		d.add("log", Passed, fmt.Sprintf("%d records, %d of them from device-mapper", records, d.dmEvents), "")
	}
}

func (d *doctor) readLog() (records uint64, err error) {
	log, err := follow.Open(d.Log, follow.Mark{})
	if err != nil {
		return 0, err
	}
	defer log.Close()
	if err := readToEnd(log, d.noteDevices); err != nil {
		return 0, err
	}
	d.request = tpm.Request{LogPCRs: tpm.PCRs(log.PCRs()), BootAggregate: log.BootAggregate()}
	return log.Records(), nil
}

func readToEnd(log *follow.Log, take func([]decode.Record)) (err error) {
	var batch decode.Batch
	for more := true; more; log.Advance() {
		if more, err = log.Fill(batchSize); err != nil {
			return err
		}
		if err := batch.Unmarshal(log.Pending()); err != nil {
			return err
		}
		take(batch.Records)
	}
	return nil
}

func (d *doctor) noteDevices(records []decode.Record) {
	var content decode.Content
	var event decode.Event
	for i := range records {
		if records[i].Content(&content); !content.DM {
			continue
		}
		d.dmEvents++
		if event.Unmarshal(content.Name, content.Buffer) == nil {
			d.devices[string(event.Device.Name)], d.devices[string(event.NewName)] = true, true
		}
	}
}

func (d *doctor) checkDevices() {
	paths, _ := fs.Glob(d.system, "sys/block/dm-*/dm/name")
	if !d.logRead || len(paths) == 0 {
		return
	}
	var missing []string
	for _, path := range paths {
		text, err := fs.ReadFile(d.system, path)
		if name := strings.TrimSuffix(string(text), "\n"); err == nil && !d.devices[name] {
			missing = append(missing, name)
		}
	}
	if len(missing) > 0 {
		d.add("devices", Warned, fmt.Sprintf("the log does not know %q: set up before the policy, or without a table", missing), dmFix)
		return
	}
	d.add("devices", Passed, fmt.Sprintf("the log knows every device (%d)", len(paths)), "")
}

func (d *doctor) checkDuplicates() {
	const fix = "for a device to stay certain after reloads, build the kernel with CONFIG_IMA_DISABLE_HTABLE=y and give the processors --duplicates-logged"
	config, err := d.kernelConfig()
	switch {
	case err != nil:
		d.add("duplicates", Warned, "the kernel's configuration is not in /boot or /proc; most kernels drop repeated records", fix)
	case hasOption(config, "CONFIG_IMA_DISABLE_HTABLE"):
		d.add("duplicates", Passed, "the kernel logs repeated records; if every host's does, give the processors --duplicates-logged", "")
	default:
		d.add("duplicates", Warned, "the kernel drops repeated records, so a return to an earlier table is not logged", fix)
	}
}

func hasOption(kernelConfig []byte, name string) bool {
	return bytes.Contains(kernelConfig, []byte("\n"+name+"=y"))
}

func (d *doctor) kernelConfig() ([]byte, error) {
	if packed, err := fs.ReadFile(d.system, "proc/config.gz"); err == nil {
		reader, err := gzip.NewReader(bytes.NewReader(packed))
		if err != nil {
			return nil, err
		}
		return io.ReadAll(reader)
	}
	release, err := fs.ReadFile(d.system, "proc/sys/kernel/osrelease")
	if err != nil {
		return nil, err
	}
	return fs.ReadFile(d.system, "boot/config-"+string(bytes.TrimSpace(release)))
}

func (d *doctor) checkTPM(ctx context.Context) {
	device := d.tpm()
	var quote *tpm.Quote
	banks, err := device.Banks(ctx)
	if err == nil {
		quote, err = device.Quote(ctx, d.request)
	}
	if err == nil {
		d.quotedBank = banks[0].Hash
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		d.add("tpm", Failed, err.Error(), "enable the TPM 2.0 in the firmware, or give the virtual machine one; until then the host is unattested")
	case errors.Is(err, fs.ErrPermission):
		d.add("tpm", Failed, err.Error(), "run the agent as root or in the group tss")
	case errors.Is(err, tpm.ErrNotExtended):
		d.add("tpm", Failed, err.Error(), "boot a kernel with the TPM's driver built in, not as a module")
	case errors.Is(err, tpm.ErrPassword):
		d.add("tpm", Failed, err.Error(), "put the password in the file that --endorsement-auth-file names; write one that is not plain text as hex:DIGITS")
	case errors.Is(err, tpm.ErrDisabled):
		d.add("tpm", Failed, err.Error(), "enable it in the firmware, which may call it attestation; if a program disabled it, reboot")
	case err != nil:
		d.add("tpm", Failed, err.Error(), "check that --tpm names a working TPM 2.0, best /dev/tpmrm0")
	case state.KeyChanged(d.StateDir, quote.Key.PEM):
		d.add("tpm", Failed, keyChanged, keyChangedFix)
	case banks[0].Name == "sha1":
		d.add("tpm", Warned, "only the SHA-1 bank is active", "enable the SHA-256 bank in the firmware, and reboot")
	default:
		var names []string
		for _, bank := range banks {
			names = append(names, bank.Name)
		}
		d.add("tpm", Passed, fmt.Sprintf("a quote of the %s bank succeeded (active: %s)", names[0], strings.Join(names, ", ")), "")
	}
}

func (d *doctor) checkState() {
	if _, err := d.bootID(); err != nil {
		d.add("identity", Failed, err.Error(), "correct --host or --boot-id-file")
	} else if host, _, _ := strings.Cut(d.Host, "."); host == "localhost" || host == "(none)" {
		d.add("identity", Warned, fmt.Sprintf("the host id %q is unlikely to be unique", d.Host), "set --host")
	} else {
		d.add("identity", Passed, fmt.Sprintf("the host id is %q", d.Host), "")
	}
	if _, err := state.Load(d.StateDir); err != nil && !errors.Is(err, state.ErrDamaged) {
		d.add("state", Failed, err.Error(), "give --state a directory of this agent's own")
	}
}

func (d *doctor) checkBrokers(ctx context.Context) {
	if len(d.Cluster.Brokers) == 0 {
		d.add("brokers", Failed, "none were given", "give --brokers HOST:PORT or set IMAFLOW_BROKERS")
		return
	}
	if err := d.reachLeader(ctx); err != nil {
		d.add("brokers", Failed, err.Error(), "check --brokers, the --kafka flags, the brokers' advertised addresses and this host's ACLs")
		return
	}
	d.add("brokers", Passed, "this host's partition of "+d.Cluster.Topics().Logs+" answers", "")

	subscriber := control.NewSubscriber(d.Cluster, d.Host, control.Position{})
	defer subscriber.Close()
	if _, err := subscriber.Poll(ctx, ""); err != nil {
		d.add("beacon", Warned, err.Error(), "let this host read "+d.Cluster.Topics().Control+"; until then it is not fresh and cannot be asked to resend")
	} else if subscriber.Beacon(d.MaxBeaconAge) == nil {
		d.add("beacon", Warned, "there is no recent beacon, so quotes will not be fresh", "start a processor (imaflow run), and check this host's clock")
	} else {
		d.add("beacon", Passed, "a processor's beacon is recent", "")
	}
}

// reachLeader goes further than the metadata, which any broker gives whatever addresses it advertises.
func (d *doctor) reachLeader(ctx context.Context) error {
	logs := topic.Open(d.Cluster.Brokers, d.Cluster.Transport(), d.Cluster.Topics().Logs)
	defer logs.Close()
	partitions, err := logs.Partitions(ctx)
	if err == nil {
		_, _, err = logs.Bounds(ctx, topic.PartitionOf([]byte(d.Host), partitions))
	}
	return err
}
