//go:build linux

package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/imaflow/imaflow/bench/internal/measure"
	"github.com/imaflow/imaflow/verify/multihash"
)

// Each side that runs in memory has a process of its own, for a heap of its own and because the
// hash kernel is picked at start-up. It does one repeat for each line that it reads.
const childVariable = "SPEED_JOB"

type floor uint8

const (
	wholeEngine floor = iota
	hashingOnly
	signaturesOnly
)

// job is what such a process measures. Under --beside, older commits read it too.
type job struct {
	Plan   measure.Plan
	Floor  floor
	Engine measure.EngineOptions
}

func (s *session) inMemory(name string, j job, env ...string) side {
	j.Engine.Allocate = s.Break == "allocation"
	if j.Floor != wholeEngine {
		return side{name: name, run: s.child(s.current, j, env)}
	}
	return s.ours(name, func(t *tree) repeater { return s.child(t, j, env) })
}

func (s *session) child(t *tree, j job, env []string) repeater {
	var requests io.WriteCloser
	var samples *json.Decoder
	var stderr bytes.Buffer
	wait := func() error { return nil }
	launch := sync.OnceValue(func() error {
		self, err := t.speed()
		if err != nil {
			return err
		}
		spec, err := json.Marshal(j)
		if err != nil {
			return err
		}
		cmd := s.command(self)
		cmd.Env, cmd.Stderr = append(append(cmd.Env, env...), childVariable+"="+string(spec)), &stderr
		if requests, err = cmd.StdinPipe(); err != nil {
			return err
		}
		answers, err := cmd.StdoutPipe()
		if err != nil {
			return err
		}
		samples = json.NewDecoder(answers)
		wait = sync.OnceValue(func() error { return errors.Join(requests.Close(), cmd.Wait()) })
		s.afterRow(func() { _ = wait() })
		return cmd.Start()
	})
	return func(profile string) (sample measure.Sample, err error) {
		if err := launch(); err != nil {
			return sample, err
		}
		if _, err = fmt.Fprintln(requests, profile); err == nil {
			err = samples.Decode(&sample)
		}
		if err != nil {
			err = cmp.Or(wait(), err)
			return sample, fmt.Errorf("%w\n%s", err, tail(&stderr))
		}
		return sample, nil
	}
}

func serveIfChild() {
	spec := os.Getenv(childVariable)
	if spec == "" {
		return
	}
	if err := serve(spec); err != nil {
		fmt.Fprintln(os.Stderr, "speed:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serve(spec string) error {
	if _, err := multihash.Kernel(); err != nil {
		return err
	}
	var j job
	if err := json.Unmarshal([]byte(spec), &j); err != nil {
		return err
	}
	subject, err := j.subject()
	if err != nil {
		return err
	}
	requests := bufio.NewScanner(os.Stdin)
	for requests.Scan() {
		sample, err := repeat(subject, requests.Text())
		if err != nil {
			return err
		}
		if err := json.NewEncoder(os.Stdout).Encode(sample); err != nil {
			return err
		}
	}
	return requests.Err()
}

func (j job) subject() (measure.Subject, error) {
	switch w := j.Plan.Generate(); j.Floor {
	case hashingOnly:
		return w.Hashing(), nil
	case signaturesOnly:
		return w.Signatures()
	default:
		return w.Engine(j.Engine)
	}
}

func repeat(subject measure.Subject, profile string) (measure.Sample, error) {
	if profile == "" {
		return subject(nil)
	}
	file, err := os.Create(profile)
	if err != nil {
		return measure.Sample{}, err
	}
	defer file.Close()
	return subject(file)
}
