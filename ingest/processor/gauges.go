package processor

import (
	"context"
	"strconv"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/verify"
)

const (
	lagInterval       = 2 * time.Second
	hostCountInterval = 10 * time.Second
)

// reportLag asks Kafka itself, so that the figure keeps rising while the workers wait for the store.
func (s *session) reportLag(ctx context.Context) {
	for {
		if survey, err := progress.Take(ctx, s.logs, s.Group); err == nil {
			for _, id := range s.generation.Partitions() {
				s.metrics.Lag.WithLabelValues(strconv.Itoa(int(id))).Set(float64(survey.Lag(id)))
			}
		}
		if !pace.Sleep(ctx, lagInterval) {
			return
		}
	}
}

// reportHosts counts in the store, which also has the hosts that are not in memory.
func (s *session) reportHosts(ctx context.Context) {
	for pause := time.Second; ; pause = min(2*pause, hostCountInterval) {
		limited, cancel := context.WithTimeout(ctx, health.StoreTimeout)
		counts, err := s.Store.CountHosts(limited, s.generation.Partitions())
		if err == nil {
			err = s.reportVerdicts(limited)
		}
		cancel()
		if err == nil {
			for _, status := range []verify.Status{verify.Attested, verify.Pending, verify.Unattested, verify.Broken, verify.Silent} {
				s.metrics.Hosts.WithLabelValues(string(status)).Set(float64(counts[status]))
			}
		} else if ctx.Err() == nil {
			s.metrics.Failures.WithLabelValues("count_hosts").Inc()
			s.log.Warn("cannot count hosts, so imaflow_hosts and imaflow_verdicts are out of date", "error", err)
		}
		if !pace.Sleep(ctx, pause) {
			return
		}
	}
}

func (s *session) reportVerdicts(ctx context.Context) error {
	if s.verdicts.store == nil {
		return nil
	}
	counts, err := s.verdicts.store.CountVerdicts(ctx, s.generation.Partitions())
	if err != nil {
		return err
	}
	for _, verdict := range []verify.Trust{verify.Trusted, verify.Untrusted, verify.Unknown} {
		s.metrics.Verdicts.WithLabelValues(string(verdict)).Set(float64(counts[verdict]))
	}
	return nil
}
