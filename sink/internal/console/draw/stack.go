// Package draw lays out the console's pictures. It gives coordinates, and the templates write the SVG.
package draw

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

// Sizes, in pixels.
const (
	boxWidth     = 208
	deviceHeight = 92
	diskHeight   = 34
	columnGap    = 16
	rowGap       = 30
	margin       = 3
	// maxBeneath keeps a device that spans many disks from filling the page.
	maxBeneath = 8
)

// Box is a device, or a disk that one rests on.
type Box struct {
	X, Y, Width, Height int
	// Device is nil for a disk, which the log knows only by Number.
	Device *read.Device
	Number string
	// MoreBeneath counts the devices beneath it that are not drawn.
	MoreBeneath int

	beneath, above []*Box
	row, column    int
	grouped        bool
	visit          visit
}

type visit int

const (
	unvisited visit = iota
	visiting
	visited
)

// Stack is a picture of devices that rest on one another, with data flowing downwards.
type Stack struct {
	Width, Height int
	Boxes         []*Box
	// Lines are SVG paths from each box to those beneath it.
	Lines []string
}

// Stacks draws each set of connected devices. Their numbers may repeat or form a circle, since a host chooses them.
func Stacks(devices []read.Device) []Stack {
	var stacks []Stack
	for _, box := range connect(devices) {
		if !box.grouped {
			stacks = append(stacks, layOut(box.group(nil)))
		}
	}
	return stacks
}

// connect returns the devices' boxes, from which those of the disks can be reached.
func connect(devices []read.Device) []*Box {
	boxes, byNumber := make([]*Box, len(devices)), map[string]*Box{}
	for i := range devices {
		boxes[i] = &Box{Device: &devices[i], Number: devices[i].Number, Width: boxWidth, Height: deviceHeight}
		byNumber[boxes[i].Number] = cmp.Or(byNumber[boxes[i].Number], boxes[i])
	}
	for _, box := range boxes {
		numbers := box.Device.Beneath
		box.MoreBeneath = max(len(numbers)-maxBeneath, 0)
		for _, number := range numbers[:len(numbers)-box.MoreBeneath] {
			lower := cmp.Or(byNumber[number], &Box{Number: number, Width: boxWidth, Height: diskHeight})
			byNumber[number] = lower
			box.beneath, lower.above = append(box.beneath, lower), append(lower.above, box)
		}
	}
	return boxes
}

// group appends all that is connected to the box, neighbours next to each other.
func (b *Box) group(boxes []*Box) []*Box {
	if b.grouped {
		return boxes
	}
	b.grouped, boxes = true, append(boxes, b)
	for _, next := range slices.Concat(b.beneath, b.above) {
		boxes = next.group(boxes)
	}
	return boxes
}

// findRow puts a box one row below the lowest that rests on it.
func (b *Box) findRow() {
	if b.visit != unvisited {
		return
	}
	b.visit = visiting
	for _, upper := range b.above {
		if upper.findRow(); upper.visit == visited {
			b.row = max(b.row, upper.row+1)
		}
	}
	b.visit = visited
}

func layOut(boxes []*Box) Stack {
	var rows [][]*Box
	columns := 0
	for _, b := range boxes {
		for b.findRow(); len(rows) <= b.row; {
			rows = append(rows, nil)
		}
		b.column, rows[b.row] = len(rows[b.row]), append(rows[b.row], b)
		columns = max(columns, len(rows[b.row]))
	}
	const pitch = boxWidth + columnGap
	s, top := Stack{Boxes: boxes, Width: columns*pitch - columnGap + 2*margin}, margin
	for _, row := range rows {
		height := 0
		for _, b := range row {
			b.X, b.Y, height = margin+(columns-len(row))*pitch/2+b.column*pitch, top, max(height, b.Height)
		}
		top += height + rowGap
	}
	s.Height = top - rowGap + margin
	for _, b := range boxes {
		for _, lower := range b.beneath {
			s.Lines = append(s.Lines, line(b, lower))
		}
	}
	return s
}

func line(upper, lower *Box) string {
	fromX, fromY, toX := upper.X+boxWidth/2, upper.Y+upper.Height, lower.X+boxWidth/2
	bend := fromY + rowGap/2
	if lower.row == upper.row+1 {
		return fmt.Sprintf("M%d %dC%d %d %d %d %d %d", fromX, fromY, fromX, bend, toX, bend, toX, lower.Y)
	}
	// It passes rows in the gap beside a column, so that it does not seem to end at a box between.
	side := lower.X - margin + 1
	return fmt.Sprintf("M%d %dV%dH%dV%dH%dV%d", fromX, fromY, bend, side, lower.Y-rowGap/2, toX, lower.Y)
}
