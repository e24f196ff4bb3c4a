package sink

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/sink/internal/rows"
	"github.com/imaflow/imaflow/sink/internal/schema"
)

// blocks holds the next insert into each table that a processor writes.
type blocks struct {
	events       *rows.Events
	measurements *rows.Measurements
	fileFailures *rows.FileFailures
	bootContents *rows.BootContents
	boots        *rows.Boots
	devices      *rows.Devices
	live         *rows.LiveReports
	watermarks   *rows.Watermarks
	anomalies    *rows.Anomalies
	enrolments   *rows.Enrolments
	resolved     *rows.ResolvedFindings
	changes      *rows.VerdictChanges
	verdicts     *rows.Verdicts
	present      *rows.Present
	hosts        *rows.Hosts
	bases        *rows.Bases

	// order is that of a flush. The first rowCount blocks hold rows, the last one bases, and the others state.
	order    []*column.Block
	rowCount int
}

func newBlocks(access *schema.Access) *blocks {
	branches, verdicts := access.HasPart("branches"), access.HasPart("verdicts")
	b := &blocks{
		events:       rows.NewEvents(),
		measurements: rows.NewMeasurements(),
		fileFailures: rows.NewFileFailures(),
		bootContents: rows.NewBootContents(),
		boots:        rows.NewBoots(),
		devices:      rows.NewDevices(branches),
		live:         rows.NewLiveReports(),
		watermarks:   rows.NewWatermarks(branches),
		anomalies:    rows.NewAnomalies(verdicts),
		enrolments:   rows.NewEnrolments(),
		resolved:     rows.NewResolvedFindings(),
		changes:      rows.NewVerdictChanges(),
		verdicts:     rows.NewVerdicts(),
		hosts:        rows.NewHosts(access.HasPart),
		present:      rows.NewPresent(),
		bases:        rows.NewBases(),
	}
	// A watermark follows the rows it attests, or a device's older state would for a moment pass
	// for the newest attested one.
	b.order = []*column.Block{
		&b.events.Block,
		&b.measurements.Block,
		&b.fileFailures.Block,
		&b.bootContents.Block,
		&b.boots.Block,
		&b.devices.Block,
		&b.live.Block,
		&b.watermarks.Block,
		&b.anomalies.Block,
		&b.enrolments.Block,
		&b.resolved.Block,
	}
	b.rowCount = len(b.order)
	// The checkpoint is last: whatever comes before it is written again if a flush is cut short.
	b.order = append(b.order,
		&b.verdicts.Block,
		&b.changes.Block,
		&b.present.Block,
		&b.hosts.Block,
	)
	b.order = append(b.order, &b.bases.Block)
	return b
}

func (b *blocks) all() []*column.Block         { return b.order }
func (b *blocks) rowBlocks() []*column.Block   { return b.order[:b.rowCount] }
func (b *blocks) stateBlocks() []*column.Block { return b.order[b.rowCount : len(b.order)-1] }
