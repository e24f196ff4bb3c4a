//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/imaflow/imaflow/bench/internal/measure"
	"github.com/imaflow/imaflow/verify/multihash"
)

// verdict is empty for a figure that has no target.
type verdict string

const (
	met    verdict = "met"
	short  verdict = "SHORT"
	failed verdict = "FAILED"
)

func judge(ok bool) verdict {
	if ok {
		return met
	}
	return short
}

type line struct {
	row, measure, ours, beside, ratio, target string
	verdict                                   verdict
}

func (l line) times(ratio float64) line {
	l.ratio = fmt.Sprintf("%.2fx", ratio)
	return l
}

func (l line) atLeast(ratio, target float64) line {
	l.target, l.verdict = fmt.Sprintf("≥ %gx", target), judge(ratio >= target)
	return l.times(ratio)
}

func (l line) atMost(ratio, target float64) line {
	l.target, l.verdict = fmt.Sprintf("≤ %gx", target), judge(ratio <= target)
	return l.times(ratio)
}

// perRecord sets two costs side by side.
func perRecord(what string, ours measure.Sample, peer string, theirs measure.Sample) line {
	return line{measure: what, ours: micros(ours.CPUPerRecord()), beside: micros(theirs.CPUPerRecord()) + " " + peer}
}

// costRatio is how many times b's CPU a record a takes.
func costRatio(a, b measure.Sample) float64 { return a.CPUPerRecord() / b.CPUPerRecord() }

func micros(n float64) string      { return fmt.Sprintf("%.2f µs", n) }
func mebibytes(bytes int64) string { return fmt.Sprintf("%d MiB", bytes>>20) }
func perSecond(n float64) string   { return fmt.Sprintf("%.0f/s", n) }

type table []line

func (t *table) add(row string, lines []line) {
	lines[0].row = row
	*t = append(*t, lines...)
}

func (t table) has(v verdict) bool {
	return slices.ContainsFunc(t, func(l line) bool { return l.verdict == v })
}

func (t table) print(out io.Writer, o options) {
	kernel, _ := multihash.Kernel()
	load, _ := os.ReadFile("/proc/loadavg")
	recentLoad, _, _ := strings.Cut(string(load), " ")
	fmt.Fprintf(out, "%s, %d cores, load %s; %s; hash kernel %s\n", cpuInfo("model name"), runtime.NumCPU(), recentLoad, runtime.Version(), kernel)
	fmt.Fprintf(out, "µs are CPU time a record unless stated, the least of %d interleaved repeats; scale %g.\n", o.Repeats, o.Scale)
	if o.Beside != "" {
		fmt.Fprintf(out, "Lines called \"side\" give this checkout's cost over that of %s: above 1x is worse.\n", o.Beside)
	}
	if hasSHANI() {
		where := "where a line says so"
		if o.NoSHANI {
			where = "in every row"
		}
		fmt.Fprintf(out, "This CPU has SHA-NI. Its absence is emulated %s, with %s.\n", where, strings.Join(withoutSHANI, " "))
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nROW\tMEASURE\tIMAFLOW\tBESIDE\tRATIO\tTARGET\tRESULT")
	for _, l := range t {
		fmt.Fprintln(w, strings.Join([]string{l.row, l.measure, l.ours, l.beside, l.ratio, l.target, string(l.verdict)}, "\t"))
	}
	_ = w.Flush()
}

func hasSHANI() bool { return slices.Contains(strings.Fields(cpuInfo("flags")), "sha_ni") }

func cpuInfo(key string) string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	if m := regexp.MustCompile(`(?m)^` + key + `\s*: (.*)$`).FindSubmatch(info); m != nil {
		return string(m[1])
	}
	return runtime.GOARCH
}
