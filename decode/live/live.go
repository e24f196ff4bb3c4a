// Package live is the format in which a host reports the present status of its device-mapper
// devices. The kernel measures none of it, so a report is only the host's word.
package live

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
)

const (
	version = 1
	// MaxSize is the most bytes that a report may have.
	MaxSize = 4 << 20
	// MaxDevices is the most devices that a report may list.
	MaxDevices = 1 << 14
	// StatusPrefix starts the status of every target that describes itself to IMA.
	StatusPrefix = "target_name="
)

// Report is one reading of every device.
type Report struct {
	// Reading is nil for the output of dmsetup, which has no device numbers, uuids or flags either.
	Reading *Reading `json:"reading"`
	Devices []Device `json:"devices"`
}

// Reading says when the devices were read.
type Reading struct {
	// UptimeMillis is the time since the boot.
	UptimeMillis uint64 `json:"uptime_ms"`
	// RecordsBefore and RecordsAfter are the IMA log's length on either side of the reading.
	RecordsBefore uint64 `json:"records_before"`
	RecordsAfter  uint64 `json:"records_after"`
}

// Device is a device with its active table. One that has none has no targets.
type Device struct {
	Name      Text     `json:"name"`
	UUID      Text     `json:"uuid,omitempty"`
	Major     uint32   `json:"major"`
	Minor     uint32   `json:"minor"`
	ReadOnly  bool     `json:"read_only,omitempty"`
	Suspended bool     `json:"suspended,omitempty"`
	Targets   []Target `json:"targets,omitempty"`
}

// Target is one row of a table.
type Target struct {
	// Begin and Len are in sectors.
	Begin uint64 `json:"begin"`
	Len   uint64 `json:"len"`
	Type  Text   `json:"type"`
	// Status is what a load would log after target_len. It is empty or starts with StatusPrefix.
	Status Text `json:"status,omitempty"`
	// Failed marks a thin volume whose pool has failed.
	Failed bool `json:"failed,omitempty"`
}

// SetStatus keeps a target's answer only if it is IMA status. Any other text could hold a key.
func (t *Target) SetStatus(text []byte) {
	if t.Failed = string(text) == "Fail"; bytes.HasPrefix(text, []byte(StatusPrefix)) {
		t.Status = Text(text)
	}
}

// Text is any bytes. JSON cannot carry those, so it is percent-encoded outside printable ASCII.
type Text string

// MarshalText implements encoding.TextMarshaler.
func (t Text) MarshalText() ([]byte, error) {
	text := make([]byte, 0, len(t))
	for _, b := range []byte(t) {
		if b < ' ' || b > '~' || b == '%' {
			text = fmt.Appendf(text, "%%%02X", b)
		} else {
			text = append(text, b)
		}
	}
	return text, nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Text) UnmarshalText(text []byte) error {
	plain, err := url.PathUnescape(string(text))
	*t = Text(plain)
	return err
}

type versioned struct {
	Version int `json:"version"`
	*Report
}

// Marshal returns the report as one line of JSON.
func (r *Report) Marshal() []byte {
	data, _ := json.Marshal(versioned{version, r}) // None of its types can fail.
	return append(data, '\n')
}

// Unmarshal reads what Marshal wrote.
func Unmarshal(data []byte) (*Report, error) {
	if len(data) > MaxSize {
		return nil, errTooLarge
	}
	// Each object costs far more memory than its braces. An honest one takes over 32 bytes.
	if bytes.Count(data, []byte("{"))+bytes.Count(data, []byte(","))/4 > 1024+len(data)/16 {
		return nil, errors.New("the report has too many entries for its size")
	}
	v := versioned{Report: new(Report)}
	err := json.Unmarshal(data, &v)
	switch {
	case v.Version > version:
		return nil, fmt.Errorf("the report has version %d, and this release reads version %d", v.Version, version)
	case err != nil:
		return nil, fmt.Errorf("the report is damaged: %w", err)
	case v.Version != version || v.Reading == nil:
		return nil, errors.New("this JSON is no report of imaflow-agent live: it lacks the version or the reading")
	case len(v.Devices) > MaxDevices:
		return nil, errTooMany
	}
	numbers := make(map[[2]uint32]bool, len(v.Devices))
	for _, d := range v.Devices {
		if numbers[[2]uint32{d.Major, d.Minor}] {
			return nil, fmt.Errorf("the report lists device %d:%d twice", d.Major, d.Minor)
		}
		numbers[[2]uint32{d.Major, d.Minor}] = true
	}
	return v.Report, nil
}

var (
	errTooLarge = fmt.Errorf("the report is larger than %d MiB", MaxSize>>20)
	errTooMany  = fmt.Errorf("the report lists more than %d devices", MaxDevices)
)

// QualifyingData is what a host's second quote signs. It binds a report to the quote that it
// travels with, and so to that quote's host, boot and beacon.
func QualifyingData(quote, report []byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "imaflow live 1\n%x\n%x\n", sha256.Sum256(quote), sha256.Sum256(report)))
}
