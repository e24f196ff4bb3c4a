package agent

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/state"
)

// maxRead is above the limit of any header, and stops a wrong path from being read for ever.
const maxRead = 8 << 20

// bootRequests paces the answers to requests for the firmware log, as resends are paced.
type bootRequests struct {
	wanted bool
	last   state.Resend
}

// answer reports whether a request is to be answered now.
func (b *bootRequests) answer(interval time.Duration, now time.Time) bool {
	if !b.wanted || !resendAllowed(b.last, interval, now) {
		return false
	}
	*b = bootRequests{last: state.Resend{At: now, Streak: streak(b.last, interval, now) + 1}}
	return true
}

// readBoot returns the firmware log and the command line. One that cannot be sent is left out,
// because it must not hold up the IMA log.
func (a *agent) readBoot() (firmwareLog, cmdline []byte) {
	firmwareLog, err := a.readFirmwareLog(a.producer)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		a.Logger.Warn("sending no firmware log", "error", err)
	}
	if cmdline, err = readBounded(a.CmdlineFile); err == nil {
		err = checkSendable(a.producer, ingest.Message{Cmdline: cmdline})
	}
	if err != nil {
		a.Logger.Warn("sending no command line", "error", err)
		return firmwareLog, nil
	}
	return firmwareLog, cmdline
}

func (c Config) readFirmwareLog(producer *ingest.Producer) ([]byte, error) {
	log, err := readBounded(c.FirmwareLog)
	if err == nil {
		err = checkSendable(producer, ingest.Message{FirmwareLog: log})
	}
	if err != nil {
		return nil, err
	}
	return log, nil
}

// checkSendable checks a message's attachments against their limits.
func checkSendable(producer *ingest.Producer, m ingest.Message) error {
	m.Host, m.BootID, m.FirstRecord = "host", "boot", 1
	return producer.Check(m)
}

// readBounded reads to the end, since the kernel's files report no size.
func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxRead+1))
	if len(data) > maxRead {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxRead>>20)
	}
	return data, err
}

func (d *doctor) checkFirmwareLog() {
	const fix = "for boot rules to judge this host, boot it through UEFI and the kernel's EFI stub, which hands the log over"
	producer := ingest.NewProducer(d.Cluster)
	defer producer.Close()
	switch log, err := d.readFirmwareLog(producer); {
	case errors.Is(err, fs.ErrNotExist) || err == nil && len(log) == 0:
		d.add("firmware", Warned, "there is no firmware log at "+d.FirmwareLog, fix)
	case err != nil:
		d.add("firmware", Warned, err.Error(), "run the agent as root, and give --firmware-log the kernel's binary_bios_measurements")
	default:
		d.add("firmware", Passed, fmt.Sprintf("the firmware log has %d bytes", len(log)), "")
	}
}
