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
