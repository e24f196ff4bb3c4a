package sink

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/imaflow/imaflow/verify"
)

type savedHost struct {
	status     verify.HostStatus
	checkpoint []byte
}

type jsonLines struct {
	secret []byte

	mu    sync.Mutex
	out   io.Writer
	hosts map[string]savedHost
	// unwritten is the rest of a write that failed. It goes first, so that no line is split.
	unwritten []byte
}

// NewJSONLines returns a store that writes one JSON object a line, told apart by their "type",
// and keeps checkpoints in memory. Lines are not collapsed, and the reader joins them to watermarks.
func NewJSONLines(w io.Writer) Store {
	s := &jsonLines{out: w, hosts: map[string]savedHost{}, secret: make([]byte, secretSize)}
	_, _ = rand.Read(s.secret) // It never fails.
	return s
}

func (s *jsonLines) NewBuffer() Buffer { return &lineBuffer{store: s} }

// write takes over lines even when it fails.
func (s *jsonLines) write(lines []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unwritten = append(s.unwritten, lines...)
	if len(s.unwritten) == 0 {
		return nil
	}
	n, err := s.out.Write(s.unwritten)
	s.unwritten = slices.Delete(s.unwritten, 0, max(n, 0))
	if err != nil {
		return fmt.Errorf("write JSON Lines: %w", err)
	}
	return nil
}

func (s *jsonLines) save(hosts []savedHost) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range hosts {
		if h.status.Version >= s.hosts[h.status.Host].status.Version {
			s.hosts[h.status.Host] = h
		}
	}
}

func (s *jsonLines) Checkpoints(_ context.Context, hosts []string, found func(string, []byte) error) error {
	for _, host := range slices.Compact(slices.Sorted(slices.Values(hosts))) {
		s.mu.Lock()
		h, ok := s.hosts[host]
		s.mu.Unlock()
		if !ok {
			continue
		}
		if err := found(host, h.checkpoint); err != nil {
			return err
		}
	}
	return nil
}

func (s *jsonLines) Overdue(_ context.Context, partitions []int32, now time.Time, limit int) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var hosts []string
	for host, h := range s.hosts {
		if due := h.status.Deadline; !due.IsZero() && !due.After(now) && slices.Contains(partitions, h.status.Position.Partition) {
			hosts = append(hosts, host)
		}
	}
	slices.SortFunc(hosts, func(a, b string) int {
		return cmp.Or(s.hosts[a].status.Deadline.Compare(s.hosts[b].status.Deadline), cmp.Compare(a, b))
	})
	return hosts[:min(len(hosts), max(limit, 0))], nil
}

func (s *jsonLines) CountHosts(_ context.Context, partitions []int32) (map[verify.Status]uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := map[verify.Status]uint64{}
	for _, h := range s.hosts {
		if slices.Contains(partitions, h.status.Position.Partition) {
			counts[h.status.Status]++
		}
	}
	return counts, nil
}

func (s *jsonLines) BeaconSecret(context.Context) ([]byte, error) { return slices.Clone(s.secret), nil }

func (s *jsonLines) Close() error { return s.write(nil) }
