// Package agent is a host's side of imaflow: it follows the kernel's IMA log, quotes it with the
// TPM and sends both to Kafka.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/state"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
)

// Config describes a host. A field left zero takes the default that its comment gives.
type Config struct {
	Cluster ingest.Cluster
	// Host is the host's id: its host name.
	Host string
	// Log is the IMA log: /sys/kernel/security/ima/binary_runtime_measurements.
	Log string
	// BootIDFile holds the boot id: /proc/sys/kernel/random/boot_id.
	BootIDFile string
	// FirmwareLog is the firmware's log: tpm0/binary_bios_measurements beside the directory of Log.
	FirmwareLog string
	// CmdlineFile holds the kernel's command line: /proc/cmdline.
	CmdlineFile string
	// LiveFile is the report of live status, which is sent if it is there: /run/imaflow-live/report.json.
	LiveFile string
	// StateDir keeps the agent's place: /var/lib/imaflow-agent.
	StateDir string

	// TPM is a device or a swtpm socket: /dev/tpmrm0. If there is none, the log is sent unquoted.
	TPM string
	// KeyLabel chooses the attestation key. Another label gives another key.
	KeyLabel string
	// EndorsementAuth is the password of the TPM's endorsement hierarchy, if it has one.
	EndorsementAuth []byte
	// EKCertificate is a file with the endorsement key's certificate and any authorities above it,
	// for a TPM that does not hold them.
	EKCertificate string

	// PollInterval is how often the log is checked for new records: 1 s.
	PollInterval time.Duration
	// QuoteInterval is the longest time between two messages: 1 min.
	QuoteInterval time.Duration
	// ControlInterval is the longest time between two looks at the control topic: 10 s.
	ControlInterval time.Duration
	// ResendInterval is the least time between two resends, and doubles while they recur: 30 s.
	ResendInterval time.Duration
	// MaxBeaconAge is the age past which a plain nonce is quoted in place of the beacon: 4 min.
	MaxBeaconAge time.Duration
	// LiveInterval is the longest time between two readings of KeepLiveReport: 5 s.
	LiveInterval time.Duration

	// Logger gets progress and problems: slog.Default().
	Logger *slog.Logger
}

func (c Config) withDefaults() (Config, error) {
	if min(c.PollInterval, c.QuoteInterval, c.ControlInterval, c.ResendInterval, c.MaxBeaconAge) < 0 {
		return c, errors.New("an interval or age cannot be negative")
	}
	if c.Host == "" {
		var err error
		if c.Host, err = os.Hostname(); err != nil {
			return c, fmt.Errorf("no host id was given, and the host name is unknown: %w", err)
		}
	}
	c.Log = cmp.Or(c.Log, "/sys/kernel/security/ima/binary_runtime_measurements")
	c.BootIDFile = cmp.Or(c.BootIDFile, "/proc/sys/kernel/random/boot_id")
	c.FirmwareLog = cmp.Or(c.FirmwareLog, filepath.Join(filepath.Dir(c.Log), "../tpm0/binary_bios_measurements"))
	c.CmdlineFile = cmp.Or(c.CmdlineFile, "/proc/cmdline")
	c.LiveFile = cmp.Or(c.LiveFile, "/run/imaflow-live/report.json")
	c.StateDir = cmp.Or(c.StateDir, "/var/lib/imaflow-agent")
	c.TPM = cmp.Or(c.TPM, "/dev/tpmrm0")
	c.PollInterval = cmp.Or(c.PollInterval, time.Second)
	c.QuoteInterval = cmp.Or(c.QuoteInterval, time.Minute)
	c.Cluster.ClientID = cmp.Or(c.Cluster.ClientID, "imaflow-agent")
	c.ControlInterval = cmp.Or(c.ControlInterval, 10*time.Second)
	c.ResendInterval = cmp.Or(c.ResendInterval, 30*time.Second)
	c.MaxBeaconAge = cmp.Or(c.MaxBeaconAge, 4*time.Minute)
	if c.LiveInterval = cmp.Or(c.LiveInterval, 5*time.Second); c.LiveInterval < leastLivePause || c.LiveInterval > maxLiveAge/2 {
		return c, fmt.Errorf("the interval of live status must be from %s to %s", leastLivePause, maxLiveAge/2)
	}
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c, nil
}

func (c Config) tpm() *tpm.TPM {
	return &tpm.TPM{Path: c.TPM, KeyLabel: c.KeyLabel, EndorsementAuth: c.EndorsementAuth}
}

// bootID reads the boot id, and checks that a processor would accept it with the host id.
func (c Config) bootID() (string, error) {
	text, err := os.ReadFile(c.BootIDFile)
	if err != nil {
		return "", fmt.Errorf("cannot read the boot id: %w", err)
	}
	m := ingest.Message{BootID: strings.TrimSpace(string(text)), FirstRecord: 1}
	if m.BootID == "" {
		return "", fmt.Errorf("cannot read the boot id: %s is empty", c.BootIDFile)
	}
	err = m.Unmarshal([]byte(c.Host), nil, m.Headers())
	return m.BootID, err
}

// PublicKey is the public half of a host's attestation key.
type PublicKey struct {
	PEM []byte
	// TPM2B is a TPM2B_PUBLIC, which also shows that the key is a restricted signing key.
	TPM2B []byte
}

// Key returns the host's attestation key. The TPM derives it from its endorsement seed and
// Config.KeyLabel, so it is the same in every boot. A copy is left in the state directory, by which
// Run and Diagnose notice that the enrolled key is no longer the TPM's.
func Key(ctx context.Context, config Config) (PublicKey, error) {
	config, err := config.withDefaults()
	if err != nil {
		return PublicKey{}, err
	}
	key, err := config.tpm().Key(ctx)
	if err != nil {
		return PublicKey{}, err
	}
	if err := state.SaveKey(config.StateDir, key.PEM); err != nil {
		config.Logger.Warn("cannot leave a copy of the key in the state directory", "error", err)
	}
	return PublicKey{PEM: key.PEM, TPM2B: key.TPM2B}, nil
}
