package alerts

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/verify"
)

// A hostState is what a host's last message on the verdict topic says of its findings.
type hostState struct {
	published time.Time
	retired   bool
	open      []string
	// partial means that the message had no room for all findings.
	partial bool
}

func parseHostState(record *fetch.Record) (hostState, error) {
	state := hostState{published: time.UnixMilli(record.Time), retired: len(record.Value) == 0}
	if record.Err != nil || state.retired {
		return state, record.Err
	}
	var verdict struct {
		Version  int
		Omitted  int `json:"findings_omitted"`
		Findings []struct {
			ID    string
			State verify.FindingState
		}
	}
	switch err := json.Unmarshal(record.Value, &verdict); {
	case verdict.Version > messageVersion:
		return state, fmt.Errorf("the verdict has version %d: %w", verdict.Version, errNewer)
	case err != nil:
		return state, err
	case verdict.Version == 0:
		return state, errors.New("it has no version")
	}
	state.partial = verdict.Omitted > 0
	for _, f := range verdict.Findings {
		if f.State != verify.FindingWaived && f.State != verify.FindingResolved {
			state.open = append(state.open, f.ID)
		}
	}
	return state, nil
}

// A board holds the newest state of each host. Any goroutine may use it.
type board struct {
	mu    sync.Mutex
	hosts map[string]hostState
}

func (b *board) state(host string) hostState {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.hosts[host]
}

func (b *board) set(host string, state hostState) {
	b.mu.Lock()
	defer b.mu.Unlock()
	// A host's older verdicts may be on another partition.
	if !state.published.Before(b.hosts[host].published) {
		b.hosts[host] = state
	}
}

// follow reads a partition of the verdict topic from its start, until ctx ends.
func (b *board) follow(ctx context.Context, r *reader, partition int32) error {
	var chunk fetch.Chunk
	var inflater fetch.Inflater
	request := fetch.Request{Partition: partition, Offset: oldest, MaxBytes: 4 * fetchBytes, MaxWait: fetchWait}
	for {
		if err := retry(ctx, r.log, "read "+r.topic.Topic, func() error { return r.fetch(ctx, &request, &chunk) }); err != nil {
			return err
		}
		for chunk.Len() > 0 {
			for _, record := range chunk.Read(nil, &inflater) {
				switch state, err := parseHostState(&record); {
				case errors.Is(err, errNewer):
					return fmt.Errorf("%s, partition %d, offset %d: %w", r.topic.Topic, partition, record.Offset, err)
				case err != nil:
					r.log.Warn("skipped a message that is not a verdict", "partition", partition, "offset", record.Offset, "error", err)
				default:
					b.set(string(record.Key), state)
				}
			}
		}
		request.Offset, request.Epoch = chunk.Next, chunk.NextEpoch
		sleep(ctx, chunk.Throttle)
	}
}
