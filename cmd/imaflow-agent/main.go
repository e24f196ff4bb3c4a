// Command imaflow-agent sends a host's IMA log and TPM quotes to Kafka.
package main

import (
	"github.com/imaflow/imaflow/cmd/internal/program"
)

// version is set by the release build.
var version string

func imaflowAgent() program.Program {
	return program.Program{
		Name: "imaflow-agent", Version: version,
		Description: "Send this host's IMA log and TPM quotes to imaflow.",
		Commands: []program.Command{
			{Name: "doctor", Value: new(doctorCommand), Help: "Check that this host can be attested, and say how to fix what is wrong."},
			{Name: "key", Value: new(keyCommand), Help: "Print the host's attestation key, or its endorsement key's fingerprint, to enrol it."},
			{Name: "live", Value: new(liveCommand), Help: "Keep a report of the devices' present status, which run then sends."},
			{Name: "run", Value: new(runCommand), Help: "Follow the IMA log, quote it and send it to Kafka."},
		},
	}
}

func main() { imaflowAgent().Main() }
