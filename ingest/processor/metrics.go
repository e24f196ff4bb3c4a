package processor

import (
	"context"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/verify"
)

const (
	lagInterval       = 2 * time.Second
	hostCountInterval = 10 * time.Second
)

// metrics has no label that a host can choose, so a fleet of any size gives the same few series.
type metrics struct {
	registry *prometheus.Registry

	messages, bytes, records, rejected, lost prometheus.Counter
	rebalances, evictions, keyErrors, panics prometheus.Counter
	anomalies, failures                      *prometheus.CounterVec
	partitions, held, policyValid            prometheus.Gauge
	residents, residentBytes                 prometheus.Gauge
	lag, hosts                               *prometheus.GaugeVec
	flushTime                                *prometheus.HistogramVec
}

func newMetrics(kernel string) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(registry)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	gauges := func(name, help string, labels ...string) *prometheus.GaugeVec {
		return factory.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels)
	}
	counter := func(name, help string) prometheus.Counter { return counters(name, help).WithLabelValues() }
	gauge := func(name, help string) prometheus.Gauge { return gauges(name, help).WithLabelValues() }

	gauges("imaflow_hash_kernel_info", "The hash kernel in use.", "kernel").WithLabelValues(kernel).Set(1)
	m := &metrics{
		registry:      registry,
		messages:      counter("imaflow_messages_total", "Messages read from the logs topic."),
		bytes:         counter("imaflow_message_bytes_total", "Bytes of those messages, as their producers compressed them."),
		records:       counter("imaflow_records_total", "New IMA records verified."),
		rejected:      counter("imaflow_rejected_messages_total", "Messages that could not be used."),
		lost:          counter("imaflow_lost_messages_total", "Offsets that Kafka deleted before they were read."),
		rebalances:    counter("imaflow_rebalances_total", "Times that partitions were assigned."),
		evictions:     counter("imaflow_host_evictions_total", "Hosts dropped from memory to stay within the limits."),
		keyErrors:     counter("imaflow_key_errors_total", "Times that an enrolled key was found unusable."),
		panics:        counter("imaflow_panics_total", "Times that a bug made a worker start again."),
		anomalies:     counters("imaflow_anomalies_total", "Anomalies stored and published.", "kind", "severity"),
		failures:      counters("imaflow_failures_total", "Failed attempts to use Kafka or the store.", "action"),
		partitions:    gauge("imaflow_assigned_partitions", "Partitions that this processor owns."),
		held:          gauge("imaflow_held_messages", "Messages waiting for older ones on other partitions."),
		policyValid:   gauge("imaflow_policy_valid", "0 while the policy file is unusable and an older policy is in force."),
		residents:     gauge("imaflow_resident_hosts", "Hosts in memory."),
		residentBytes: gauge("imaflow_resident_host_bytes", "Estimated memory of those hosts."),
		lag:           gauges("imaflow_lag_messages", "Offsets after the last one that is committed.", "partition"),
		hosts:         gauges("imaflow_hosts", "Hosts of this processor's partitions, in memory or not.", "status"),
		flushTime: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "imaflow_flush_seconds", Help: "Time taken by each step of a flush, with its retries.",
			Buckets: prometheus.ExponentialBuckets(0.002, 2, 15),
		}, []string{"step"}),
	}
	m.policyValid.Set(1)
	return m
}

// forgetAssignment removes the series that are another processor's to report after a rebalance.
func (m *metrics) forgetAssignment() {
	m.partitions.Set(0)
	m.lag.Reset()
	m.hosts.Reset()
}

// reportLag asks Kafka itself, so that the figure keeps rising while the workers wait for the store.
func (s *session) reportLag(ctx context.Context) {
	for {
		if survey, err := progress.Take(ctx, s.logs, s.Group); err == nil {
			for _, id := range s.partitionIDs() {
				s.metrics.lag.WithLabelValues(strconv.Itoa(int(id))).Set(float64(survey.Lag(id)))
			}
		}
		if !sleep(ctx, lagInterval) {
			return
		}
	}
}

// reportHosts counts in the store, which also has the hosts that are not in memory.
func (s *session) reportHosts(ctx context.Context) {
	for pause := time.Second; ; pause = min(2*pause, hostCountInterval) {
		limited, cancel := context.WithTimeout(ctx, storeTimeout)
		counts, err := s.Store.CountHosts(limited, s.partitionIDs())
		cancel()
		if err == nil {
			for _, status := range []verify.Status{verify.Attested, verify.Pending, verify.Unattested, verify.Broken, verify.Silent} {
				s.metrics.hosts.WithLabelValues(string(status)).Set(float64(counts[status]))
			}
		} else if ctx.Err() == nil {
			s.metrics.failures.WithLabelValues("count_hosts").Inc()
			s.log.Warn("cannot count hosts, so imaflow_hosts is out of date", "error", err)
		}
		if !sleep(ctx, pause) {
			return
		}
	}
}
