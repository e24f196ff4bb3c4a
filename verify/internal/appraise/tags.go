// Package appraise lists the appraisers, which are the packages below it.
package appraise

import "github.com/imaflow/imaflow/verify/internal/attest"

// The tags of the appraisers' sections. Checkpoints store these numbers.
const (
	Devices attest.Tag = 1
	Boot    attest.Tag = 2
	Files   attest.Tag = 3
	Live    attest.Tag = 4
)

var names = [...]string{Devices: "devices", Boot: "boot", Files: "files"}

// Names returns what verdicts call the appraisers whose tags have a bit in the set.
func Names(tags uint64) []string {
	list := []string{}
	for tag, name := range names {
		if tags&(1<<tag) != 0 {
			list = append(list, name)
		}
	}
	return list
}
