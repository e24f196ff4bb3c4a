package verify

import "github.com/imaflow/imaflow/verify/internal/anomaly"

// Severity says how urgent an anomaly is.
type Severity = anomaly.Severity

// The severities, from the least urgent.
const (
	Info     = anomaly.Info
	Warning  = anomaly.Warning
	High     = anomaly.High
	Critical = anomaly.Critical
)

// Anomaly is one thing that went wrong on a host. It owns its memory.
type Anomaly = anomaly.Anomaly
