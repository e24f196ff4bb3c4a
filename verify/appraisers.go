package verify

import (
	"github.com/imaflow/imaflow/verify/internal/appraise/boots"
	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/appraise/files"
	"github.com/imaflow/imaflow/verify/internal/appraise/livestatus"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// This file is the one place that names every appraiser.

// checkpointFormat lists the appraisers' sections.
var checkpointFormat = attest.Format{
	Layouts: []attest.Layout{
		devices.Layout,
		boots.Layout,
		files.Layout,
		livestatus.Layout,
		attest.EnrolmentLayout,
	},
	Version1: devices.DecodeVersion1,
}

// streamAppraisers are those of an Engine.
type streamAppraisers struct {
	devices *devices.Appraiser
	boots   *boots.Appraiser
	files   *files.Appraiser
	live    *livestatus.Appraiser
}

func newStreamAppraisers(config *Config) streamAppraisers {
	a := streamAppraisers{
		devices: devices.New(config.DuplicatesLogged),
		files:   new(files.Appraiser),
	}
	a.live, a.boots = livestatus.New(a.devices), boots.New(a.devices.ReviseEarlyTables)
	a.devices.SetEarlyTables(a.boots.EarlyTable)
	return a
}

// all gives the order in which they see a batch.
func (a *streamAppraisers) all() []attest.Appraiser {
	return []attest.Appraiser{a.boots, a.devices, boots.NewRoots(a.devices), a.live, a.files}
}

func (a *streamAppraisers) setPolicy(p *Policy) {
	a.devices.SetPolicy(p.rules)
	a.boots.SetPolicy(p.boots)
	a.files.SetPolicy(p.files)
}

// fileAppraisers are those of a File.
type fileAppraisers struct {
	devices *devices.WholeLogAppraiser
	boots   *boots.WholeLogAppraiser
	files   *files.Appraiser
	live    *livestatus.WholeLogAppraiser
}

func newFileAppraisers(config *FileConfig, p *Policy) fileAppraisers {
	a := fileAppraisers{
		devices: devices.NewWholeLog(config.DuplicatesLogged),
		files:   files.NewWholeLog(p.files),
	}
	a.boots = boots.NewWholeLog(p.boots, config.FirmwareLog, config.Cmdline)
	a.devices.SetEarlyTables(a.boots.EarlyTable)
	a.live = livestatus.NewWholeLog(a.devices, config.Live)
	a.devices.SetPolicy(p.rules)
	return a
}

func (a *fileAppraisers) all() []attest.Appraiser {
	return []attest.Appraiser{a.boots, a.devices, a.boots.Roots(a.devices), a.live, a.files}
}

// report adds what each has found. The stream is nil for an empty log.
func (a *fileAppraisers) report(s *attest.Stream, r *Report) {
	r.Devices = a.devices.Views(s)
	r.Boot, r.bootSample = a.boots.Report, a.boots.Sample
	r.Files = a.files.Summary()
	r.Live = a.live.Devices
}
