package draw

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

// Course counts the findings that were unresolved at some time in each step of a span, the oldest step first.
type Course [read.Steps]uint64

// Add counts a cause's findings in.
func (c *Course) Add(cause read.Cause, span time.Duration) {
	stepOf := func(age int64) int { return read.Steps - 1 - int(time.Duration(age)*time.Second/(span/read.Steps)) }
	for age, count := range cause.Opened {
		for step := max(stepOf(age), 0); step < read.Steps; step++ {
			c[step] += count
		}
	}
	for age, count := range cause.Resolved {
		for step := max(stepOf(age)+1, 0); step < read.Steps; step++ {
			c[step] -= min(count, c[step])
		}
	}
}

// Peak returns the highest count.
func (c Course) Peak() uint64 { return slices.Max(c[:]) }

// Now returns the count of the last step.
func (c Course) Now() uint64 { return c[read.Steps-1] }

// Outline returns the SVG path of the course's upper edge, in a box that is read.Steps wide and
// 100 high, and whose top stands for the count given.
func (c Course) Outline(top uint64) string {
	var path strings.Builder
	for step, count := range c {
		y := 100 - 100*float64(count)/float64(max(top, 1))
		if step == 0 {
			fmt.Fprintf(&path, "M0 %.1f", y)
		} else if count != c[step-1] {
			fmt.Fprintf(&path, "H%dV%.1f", step, y)
		}
	}
	return fmt.Sprintf("%sH%d", &path, read.Steps)
}

// Area returns Outline, closed along the bottom.
func (c Course) Area(top uint64) string { return c.Outline(top) + "V100H0Z" }

// Ceiling returns an even, round number that is at least n, for the top of an axis.
func Ceiling(n uint64) uint64 {
	for scale := uint64(1); ; scale *= 10 {
		for _, digit := range [...]uint64{2, 4, 6, 8, 10} {
			if digit*scale >= n {
				return digit * scale
			}
		}
	}
}
