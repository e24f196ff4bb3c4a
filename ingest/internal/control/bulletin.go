package control

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/imaflow/imaflow/ingest/internal/enrol"
)

const (
	bulletinVersion = 1
	// maxRequests bounds a bulletin to about 5 KB, however many hosts are waiting.
	maxRequests = 256
)

// bulletin is the one kind of message on the control topic.
type bulletin struct {
	Version int      `json:"version"`
	Beacon  string   `json:"beacon"`
	Resend  []string `json:"resend,omitempty"`
	// FirmwareLog has tags like those of Resend. Agents that do not know the field ignore it.
	FirmwareLog []string `json:"firmware_log,omitempty"`
	// Enrols says that the processors list endorsement keys, so that a new host may soon be asked for its own.
	Enrols bool `json:"enrols,omitempty"`
	// Offer has the tags of the hosts that are to offer their keys.
	Offer      []string           `json:"offer,omitempty"`
	Challenges []*enrol.Challenge `json:"challenges,omitempty"`
}

// Requests are what processors ask of one boot of one host.
type Requests struct {
	// Resend asks for the IMA log from record 1.
	Resend bool
	// FirmwareLog asks for the firmware log and the kernel's command line.
	FirmwareLog bool
	// Offer asks for the host's keys, to enrol it.
	Offer bool
}

// resendTag names one boot of one host in few bytes, and without showing the fleet its id.
func resendTag(host, bootID string) string {
	sum := sha256.Sum256([]byte("imaflow resend 1\n" + host + "\n" + bootID + "\n"))
	return hex.EncodeToString(sum[:8])
}
