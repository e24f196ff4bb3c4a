package verify

import (
	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Observer receives an engine's verdicts. Every argument but an Anomaly is valid only during the call.
type Observer interface {
	Event(*Event)
	// Measurement is called only with Config.Measurements.
	Measurement(*Measurement)
	Device(*DeviceState)
	Watermark(*Watermark)
	Anomaly(*Anomaly)
	// Resend asks that the host send this boot's log again from record 1.
	Resend(host, bootID string)
}

// Origin says where and when a row came from.
type Origin = attest.Origin

// Event is a device-mapper record.
type Event = devices.Event

// Measurement is any other record: a file, a key, the kernel's version, a violation.
type Measurement = attest.Measurement

// DeviceState is a device after the events up to its Record.
type DeviceState = devices.DeviceState

// Watermark says that a branch's records in one PCR are attested up to its Record. It only rises.
type Watermark = attest.Watermark
