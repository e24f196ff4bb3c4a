package processor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fileset"
	"github.com/imaflow/imaflow/verify"
)

const (
	policyPoll = 500 * time.Millisecond
	// maxPolicyRead is above the parser's own limit, which gives the better message.
	maxPolicyRead = 128 << 20
)

// policyFile follows the policy and the files that it names.
type policyFile struct {
	*processor
	files *fileset.Set
	// next and nextErr came of parsing the files, and wait for a look that finds them unchanged.
	next    *verify.Policy
	nextErr error
	failure string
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

// load takes new content once it has stayed the same from one look to the next, because half a
// file can be a valid policy or list.
func (f *policyFile) load(now bool) (loaded bool, err error) {
	if now || f.files.Changed() {
		f.files = new(fileset.Set)
		f.next, f.nextErr = parsePolicy(f.files, f.PolicyFile)
		if !now {
			return false, nil
		}
	}
	policy, err := f.next, f.nextErr
	f.next, f.nextErr = nil, nil
	if policy != nil {
		f.policy.Store(policy)
	}
	return policy != nil, err
}

func parsePolicy(files *fileset.Set, path string) (*verify.Policy, error) {
	data, err := files.ReadFile(path, maxPolicyRead)
	if err == nil && len(data) == 0 {
		err = errors.New(path + " is empty")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the policy: %w", err)
	}
	policy, err := verify.ParsePolicyFiles(data, func(name string) (io.ReadCloser, error) {
		if !filepath.IsAbs(name) {
			name = filepath.Join(filepath.Dir(path), name)
		}
		return files.Open(name)
	})
	if err != nil {
		return nil, fmt.Errorf("policy %s: %w", path, err)
	}
	return policy, nil
}
