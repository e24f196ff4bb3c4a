package processor

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// Config sets up a processor. Cluster and Store are required; any other zero field takes its default.
type Config struct {
	Cluster ingest.Cluster
	// Store takes the results. The caller closes it after Run returns.
	Store sink.Store
	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// Ready is called once, when the topics exist and the consumer group has been joined.
	Ready func()

	Verify verify.Config
	// KeyDir holds the enrolled keys, as HOST.pem or HOST.tpm2b.
	KeyDir string
	// PolicyFile replaces Verify.Policy. It is read again when it changes, and on SIGHUP.
	PolicyFile string
	// InventoryFile lists the hosts that are expected to report, with their labels. It is read again like PolicyFile.
	InventoryFile string
	Enrolment     Enrolment

	// Group is the consumer group. All processors of one Store must share it. The default,
	// "imaflow", takes Cluster.TopicPrefix before it.
	Group string
	// LogsTopic makes this deployment the shadow of another: it reads that one's logs topic, and
	// writes only to topics with its own Cluster.TopicPrefix. It needs a Store of its own.
	LogsTopic string
	// Workers defaults to the number of CPUs. A worker owns whole partitions.
	Workers int
	// Partitions (12) and Replicas (the broker's default) serve for topics that must be created.
	Partitions, Replicas int
	// MaxHosts (a million) and MaxHostBytes (672 MiB) bound the hosts kept in memory.
	MaxHosts     int
	MaxHostBytes int64

	// FlushInterval is the longest that results wait to be stored. By default it is 500 ms, and up
	// to 5 s while a large fleet keeps sending. Bad news waits at most 100 ms.
	FlushInterval time.Duration
	// SessionTimeout (10 s) is how long a dead processor keeps its partitions.
	SessionTimeout time.Duration
	// DrainTimeout (20 s) is how long a stopping processor tries to store its results.
	DrainTimeout time.Duration
	// HandoverTimeout (10 minutes) is the longest that a host waits for its older messages on other partitions.
	HandoverTimeout time.Duration
	// LivenessGrace is how long after a start, a rebalance or an outage no host is called
	// overdue. It defaults to Verify.SilentAfter, or else to Verify.AttestWithin.
	LivenessGrace time.Duration
	// BeaconInterval (30 s) is how often a beacon is published.
	BeaconInterval time.Duration

	// Listen is the address for /metrics, /healthz and /readyz, and PprofListen a loopback address
	// for /debug/pprof. Nothing listens by default.
	Listen, PprofListen string
}

// Check reports the mistakes that can be found without a server. Run does so too.
func (c Config) Check() error {
	for _, field := range []struct {
		name  string
		value int64
	}{
		{"number of workers", int64(c.Workers)},
		{"number of partitions", int64(c.Partitions)},
		{"number of replicas", int64(c.Replicas)},
		{"limit on hosts", int64(c.MaxHosts)},
		{"limit on host memory", c.MaxHostBytes},
		{"limit on pending hosts", int64(c.Enrolment.MaxPending)},
		{"flush interval", int64(c.FlushInterval)},
		{"session timeout", int64(c.SessionTimeout)},
		{"drain timeout", int64(c.DrainTimeout)},
		{"handover timeout", int64(c.HandoverTimeout)},
		{"liveness grace", int64(c.LivenessGrace)},
		{"beacon interval", int64(c.BeaconInterval)},
		{"beacon age", int64(c.Verify.MaxBeaconAge)},
		{"life of a verdict", int64(c.Verify.VerdictTTL)},
		{"deadline for a quote", int64(c.Verify.AttestWithin)},
		{"deadline for silence", int64(c.Verify.SilentAfter)},
	} {
		if field.value < 0 {
			return fmt.Errorf("the %s must not be negative", field.name)
		}
	}
	if age, interval := c.Verify.MaxBeaconAge, c.withDefaults().BeaconInterval; age != 0 && interval >= age {
		return fmt.Errorf("a beacon every %s would be stale at the age of %s: shorten the interval", interval, age)
	}
	if roots := c.Enrolment.Roots; roots != nil && !roots.HasRoot() {
		return errors.New("none of the roots for endorsement keys is a self-signed certificate, so no host could enrol")
	}
	if err := c.checkTopics(); err != nil {
		return err
	}
	return keydir.Dir(c.KeyDir).Check()
}

func (c Config) withDefaults() Config {
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Cluster.ClientID = cmp.Or(c.Cluster.ClientID, "imaflow-processor")
	c.Verify.RequireEKCertificate = c.Verify.RequireEKCertificate || c.Enrolment.Roots != nil
	c.Group = c.group()
	c.Workers = cmp.Or(c.Workers, runtime.GOMAXPROCS(0))
	c.Partitions = cmp.Or(c.Partitions, 12)
	c.MaxHosts = cmp.Or(c.MaxHosts, 1_000_000)
	c.MaxHostBytes = cmp.Or(c.MaxHostBytes, 672<<20)
	c.SessionTimeout = cmp.Or(c.SessionTimeout, 10*time.Second)
	c.DrainTimeout = cmp.Or(c.DrainTimeout, 20*time.Second)
	c.HandoverTimeout = cmp.Or(c.HandoverTimeout, 10*time.Minute)
	c.LivenessGrace = cmp.Or(c.LivenessGrace, c.Verify.SilentAfter, c.Verify.AttestWithin)
	c.BeaconInterval = cmp.Or(c.BeaconInterval, 30*time.Second)
	return c
}
