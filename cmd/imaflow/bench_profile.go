//go:build profile

package main

import (
	"os"
	"runtime/pprof"

	"github.com/alecthomas/kong"
)

// cpuProfile is a flag for the benchmarks' builds, which profile a whole command.
type cpuProfile string

func init() {
	parserOptions = append(parserOptions, kong.Embed(&struct {
		CPUProfile cpuProfile `placeholder:"FILE" help:"Write a CPU profile."`
	}{}))
}

func (path cpuProfile) AfterApply() error {
	file, err := os.Create(string(path))
	if err != nil {
		return err
	}
	return pprof.StartCPUProfile(file)
}

func (cpuProfile) AfterRun() error {
	pprof.StopCPUProfile()
	return nil
}
