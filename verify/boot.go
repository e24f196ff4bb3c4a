package verify

import (
	"errors"
	"fmt"
	"strings"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/decode/textfile"
	"github.com/imaflow/imaflow/verify/internal/appraise/boots"
	"github.com/imaflow/imaflow/verify/internal/boot"
)

// BootReport is what one firmware log holds.
type BootReport = boots.Report

// BootSummary is what a firmware log says was booted.
type BootSummary = boots.Summary

// BootSection is one part of a unified kernel image.
type BootSection = boots.Section

// Boot is a host's boot, given whenever what is known of it changes.
type Boot struct {
	Origin
	// Revision is highest in the one that stands.
	Revision uint64
	// Quoted means that a quote has attested the stream, whatever it says of the firmware log.
	Quoted bool
	BootSummary
}

// BootObserver is an Observer that also takes hosts' boots. The argument is valid only during the call.
type BootObserver interface {
	Boot(*Boot)
}

// FirmwareLogRequester is an Observer that can ask a host for its firmware log and command line.
type FirmwareLogRequester = boots.Requester

// ParseFirmwareLog returns the TCG event log in a file: as it is, or in hex or base64.
func ParseFirmwareLog(file []byte) ([]byte, error) {
	_, _, err := boots.Read(file, nil)
	if err == nil {
		return file, nil
	}
	for _, original := range textfile.Originals(file) {
		if _, _, err := boots.Read(original, nil); err == nil {
			return original, nil
		}
	}
	var records decode.Batch
	if records.Unmarshal(file) == nil && len(records.Records) > 0 {
		return nil, errors.New("it is an IMA log, not the firmware's binary_bios_measurements")
	}
	if damage := textfile.Damage(file); damage != "" {
		return nil, fmt.Errorf("not a firmware log (binary_bios_measurements): %s", damage)
	}
	return nil, err
}

// ParseCmdline returns the kernel command line in a saved copy of /proc/cmdline.
func ParseCmdline(file []byte) ([]byte, error) {
	text := strings.TrimRight(textfile.Decode(file), "\n")
	if len(text) > boot.MaxCmdline || strings.Contains(text, "\x00") {
		return nil, fmt.Errorf("not a kernel command line, which is text of at most %d KiB", boot.MaxCmdline>>10)
	}
	return []byte(text), nil
}
