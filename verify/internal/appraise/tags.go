// Package appraise lists the appraisers, which are the packages below it.
package appraise

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/attest"
)

// The tags of the appraisers' sections. Checkpoints store these numbers.
const (
	Devices attest.Tag = 1
	Boot    attest.Tag = 2
	Files   attest.Tag = 3
	Live    attest.Tag = 4
)

var names = [...]string{Devices: "devices", Boot: "boot", Files: "files"}

// Names returns what verdicts call the appraisers whose tags have a bit in the set. The list is shared.
func Names(tags uint64) []string { return lists[tags%uint64(len(lists))] }

var lists = func() (lists [1 << len(names)][]string) {
	for tags := range lists {
		list := []string{}
		for tag, name := range names {
			if tags&(1<<tag) != 0 {
				list = append(list, name)
			}
		}
		lists[tags] = slices.Clip(list)
	}
	return lists
}()
