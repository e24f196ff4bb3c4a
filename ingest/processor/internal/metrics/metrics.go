// Package metrics defines what a processor exports to Prometheus.
package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Set has no label that a host can choose, so a fleet of any size gives the same few series.
type Set struct {
	Registry *prometheus.Registry

	Messages, Bytes, Records, Rejected, Lost prometheus.Counter
	Rebalances, Evictions, KeyErrors, Panics prometheus.Counter
	Truncations, Throttled                   prometheus.Counter
	Anomalies, Failures                      *prometheus.CounterVec
	Partitions, Held, PolicyValid            prometheus.Gauge
	Residents, ResidentBytes                 prometheus.Gauge
	InventoryValid, VerdictTopic, Outdated   prometheus.Gauge
	Lag, Hosts, Verdicts                     *prometheus.GaugeVec
	FlushTime                                *prometheus.HistogramVec
}

// New returns the metrics of a processor that hashes with this kernel.
func New(kernel string) *Set {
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
	m := &Set{
		Registry:       registry,
		Messages:       counter("imaflow_messages_total", "Messages read from the logs topic."),
		Bytes:          counter("imaflow_message_bytes_total", "Bytes of those messages, as their producers compressed them."),
		Records:        counter("imaflow_records_total", "New IMA records verified."),
		Rejected:       counter("imaflow_rejected_messages_total", "Messages that could not be used."),
		Lost:           counter("imaflow_lost_messages_total", "Offsets that Kafka deleted before they were read."),
		Truncations:    counter("imaflow_log_truncations_total", "Times that Kafka replaced messages which had been read."),
		Throttled:      counter("imaflow_fetch_throttled_seconds_total", "Time that fetches waited for a broker's quota, summed over partitions."),
		Rebalances:     counter("imaflow_rebalances_total", "Times that partitions were assigned."),
		Evictions:      counter("imaflow_host_evictions_total", "Hosts dropped from memory to stay within the limits."),
		KeyErrors:      counter("imaflow_key_errors_total", "Times that an enrolled key was found unusable."),
		Panics:         counter("imaflow_panics_total", "Times that a bug made a worker start again."),
		Anomalies:      counters("imaflow_anomalies_total", "Anomalies stored and published.", "kind", "severity"),
		Failures:       counters("imaflow_failures_total", "Failed attempts to use Kafka or the store.", "action"),
		Partitions:     gauge("imaflow_assigned_partitions", "Partitions that this processor owns."),
		Held:           gauge("imaflow_held_messages", "Messages waiting for older ones on other partitions."),
		PolicyValid:    gauge("imaflow_policy_valid", "0 while the policy file is unusable and an older policy is in force."),
		Residents:      gauge("imaflow_resident_hosts", "Hosts in memory."),
		ResidentBytes:  gauge("imaflow_resident_host_bytes", "Estimated memory of those hosts."),
		Lag:            gauges("imaflow_lag_messages", "Offsets after the last one that is committed.", "partition"),
		Hosts:          gauges("imaflow_hosts", "Hosts of this processor's partitions, in memory or not.", "status"),
		Verdicts:       gauges("imaflow_verdicts", "Hosts of this processor's partitions, by the verdict that a reader gets now.", "verdict"),
		Outdated:       gauge("imaflow_outdated_verdicts", "Hosts that were waiting to be judged again when the store was last asked."),
		InventoryValid: gauge("imaflow_inventory_valid", "0 while the inventory file is unusable and an older inventory is in force."),
		VerdictTopic:   gauge("imaflow_verdict_topic_usable", "0 if this processor lacks a topic or a grant, and publishes no verdicts."),
		FlushTime: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "imaflow_flush_seconds", Help: "Time taken by each step of a flush, with its retries.",
			Buckets: prometheus.ExponentialBuckets(0.002, 2, 15),
		}, []string{"step"}),
	}
	m.PolicyValid.Set(1)
	m.InventoryValid.Set(1)
	m.VerdictTopic.Set(1)
	return m
}

// ForgetAssignment removes the series that are another processor's to report after a rebalance.
func (m *Set) ForgetAssignment() {
	m.Partitions.Set(0)
	m.Lag.Reset()
	m.Hosts.Reset()
	m.Verdicts.Reset()
	m.Outdated.Set(0)
}

// Label turns an action into a label's value.
func Label(action string) string { return strings.ReplaceAll(action, " ", "_") }
