package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

// bootFlags name what a host booted.
type bootFlags struct {
	FirmwareLog string `group:"Boot" placeholder:"FILE" help:"The firmware's log (binary_bios_measurements)."`
	Cmdline     string `group:"Boot" placeholder:"FILE" help:"The kernel's command line (/proc/cmdline), for a firmware log that holds only its digest."`
}

var errCmdlineAlone = errors.New("--cmdline needs --firmware-log, which alone can vouch for it")

func (b bootFlags) addTo(evidence *verify.Evidence) (err error) {
	if b.Cmdline != "" && b.FirmwareLog == "" {
		return errCmdlineAlone
	}
	if evidence.FirmwareLog, err = parseFile(b.FirmwareLog, parseFirmwareLog); err != nil {
		return err
	}
	evidence.Cmdline, err = parseFile(b.Cmdline, verify.ParseCmdline)
	return err
}

// parseFirmwareLog also takes the compressed forms that a message may have.
func parseFirmwareLog(file []byte) ([]byte, error) {
	if m := (ingest.Message{FirmwareLog: file}); m.Unpack() == nil {
		file = m.FirmwareLog
	}
	return verify.ParseFirmwareLog(file)
}

// verifyGiven runs the engine over a saved log, or with a nil path over the firmware log alone.
func verifyGiven(path *string, config verify.FileConfig) (*verify.Report, error) {
	switch {
	case path != nil && *path == "":
		return nil, errors.New("the log's file name is empty")
	case path != nil:
		return verifyLog(*path, config)
	case config.FirmwareLog == nil:
		return nil, errors.New(`expected "<log>", or --firmware-log`)
	case config.Live != nil:
		return nil, errors.New("--live needs an IMA log to be compared with")
	}
	return verify.NewFile(config).Report(), nil
}

// vouchesFor reports whether a boot had that command line. GRUB logs it without the kernel's prefix.
func vouchesFor(b *verify.BootReport, cmdline []byte) bool {
	return b.Cmdline == string(cmdline) || "BOOT_IMAGE="+b.Cmdline == string(cmdline)
}

func printBoot(w io.Writer, b *verify.BootReport) {
	if b == nil {
		return
	}
	proof, secureBoot := "not attested", "off"
	if b.Attested {
		proof = "attested"
	}
	if b.SecureBoot {
		secureBoot = "on"
	}
	fmt.Fprintf(w, "\nBoot, %s: %s in the firmware log, Secure Boot %s\n", proof, count(uint64(b.Events), "event"), secureBoot)
	list := func(name string, values ...string) {
		for _, value := range values {
			if value != "" {
				fmt.Fprintf(w, "  %-13s %s\n", name, printable(value))
			}
		}
	}
	list("application", b.Applications...)
	list("kernel", b.Kernel)
	list("initrd", b.Initrds...)
	for _, s := range b.Sections {
		list(strings.TrimSpace("UKI "+s.Name), s.Digest)
	}
	list("command line", b.Cmdline)
}
