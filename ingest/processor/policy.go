package processor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/verify"
)

const (
	policyPoll       = 500 * time.Millisecond
	coarsestFileTime = 2 * time.Second
	// maxPolicyRead is above the parser's own limit, which gives the better message.
	maxPolicyRead = 128 << 20
)

// policyFile follows one file.
type policyFile struct {
	*processor
	// tried is the content last parsed, and seen that of the last look.
	tried, seen []byte
	failure     string
	// settled describes the file as it was when tried, once that has had time to stop changing.
	settled fs.FileInfo
}

// watchPolicy loads the policy, and starts a task that keeps it current.
func (p *processor) watchPolicy(ctx context.Context, tasks *sync.WaitGroup) error {
	p.policy.Store(p.Verify.Policy)
	if p.PolicyFile == "" {
		return nil
	}
	f := &policyFile{processor: p}
	if _, err := f.load(true); err != nil {
		return err
	}
	hangUp := make(chan os.Signal, 1)
	signal.Notify(hangUp, syscall.SIGHUP)
	tasks.Go(func() {
		defer signal.Stop(hangUp)
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangUp:
				f.failure = ""
				f.reload(true)
			case <-time.After(policyPoll):
				f.reload(false)
			}
		}
	})
	return nil
}

func (f *policyFile) reload(now bool) {
	switch loaded, err := f.load(now); {
	case err != nil && err.Error() != f.failure:
		f.failure = err.Error()
		f.metrics.policyValid.Set(0)
		f.log.Error("the old policy stays in force", "error", err)
	case loaded:
		f.failure = ""
		f.metrics.policyValid.Set(1)
		f.log.Info("policy reloaded", "file", f.PolicyFile)
	}
}

// load takes new content once it has seen it twice, because half a file can be a valid policy.
func (f *policyFile) load(now bool) (loaded bool, err error) {
	info, _ := os.Stat(f.PolicyFile) // Reading reports any error.
	if old := f.settled; !now && old != nil && info != nil && os.SameFile(old, info) && old.Size() == info.Size() && old.ModTime().Equal(info.ModTime()) {
		return false, nil
	}
	f.settled = nil
	data, err := readPolicy(f.PolicyFile)
	if err != nil {
		f.tried, f.seen = nil, nil
		return false, fmt.Errorf("cannot read the policy: %w", err)
	}
	steady := bytes.Equal(data, f.seen)
	f.seen = data
	if !now && (!steady || bytes.Equal(data, f.tried)) {
		if steady && info != nil && time.Since(info.ModTime()).Abs() > coarsestFileTime {
			f.settled = info
		}
		return false, nil
	}
	f.tried = data
	policy, err := verify.ParsePolicy(data)
	if err != nil {
		return false, fmt.Errorf("policy %s: %w", f.PolicyFile, err)
	}
	f.policy.Store(policy)
	return true, nil
}

func readPolicy(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxPolicyRead))
	if err == nil && len(data) == 0 {
		err = errors.New(path + " is empty")
	}
	return data, err
}
