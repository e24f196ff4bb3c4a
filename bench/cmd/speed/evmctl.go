//go:build linux

package main

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

// evmctl replays the messages as one log, so that it pays for its start-up only once.
// It exits 0 only if the replay matches.
func (s *session) evmctl(messages []bench.Message) side {
	records := measure.Records(messages)
	log, err := s.writeLog(messages)
	if err == nil {
		err = os.WriteFile(log+".pcrs", pcrFile(messages), 0o600)
	}
	return side{name: "evmctl", run: func(string) (measure.Sample, error) {
		if err != nil {
			return measure.Sample{}, err
		}
		p, err := output(s.command("evmctl", "ima_measurement", "--pcrs", "sha256,"+log+".pcrs", log))
		if err != nil {
			return measure.Sample{}, err
		}
		p.sample.Records = records
		return p.sample, nil
	}}
}

func pcrFile(messages []bench.Message) []byte {
	var pcrs [24][sha256.Size]byte
	for data := range measure.TemplateData(messages) {
		digest := sha256.Sum256(data)
		pcrs[10] = sha256.Sum256(append(pcrs[10][:], digest[:]...))
	}
	var file []byte
	for i, value := range pcrs {
		file = fmt.Appendf(file, "PCR-%02d: %x\n", i, value)
	}
	return file
}

func (s *session) writeLog(messages []bench.Message) (string, error) {
	dir, err := s.tempDir()
	if err != nil {
		return "", err
	}
	file, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		return "", err
	}
	w := bufio.NewWriter(file)
	for i := range messages {
		_, _ = w.Write(messages[i].Records) // Flush reports the first error
	}
	return file.Name(), errors.Join(w.Flush(), file.Close())
}
