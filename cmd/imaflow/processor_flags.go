package main

import (
	"errors"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/verify"
)

// processorFlags are shared by the commands that run a processor.
type processorFlags struct {
	Keys              string `group:"Verification" placeholder:"DIR" help:"Enrolled keys, as HOST.pem or HOST.tpm2b. Changes apply at once."`
	Policy            string `group:"Verification" placeholder:"FILE" help:"Policy, read again when it changes and on SIGHUP."`
	Inventory         string `group:"Verification" placeholder:"FILE" help:"Hosts that must report, with their labels, as CSV or YAML. Read again like the policy."`
	TrustOnFirstUse   bool   `group:"Verification" help:"Pin the first key that a host without an enrolled key offers."`
	RequireFresh      bool   `group:"Verification" help:"Let only quotes over a recent beacon attest."`
	TrustPlainNonces  bool   `group:"Verification" help:"Trust a host on a quote over a plain nonce, though that may be of any age."`
	DuplicatesLogged  bool   `group:"Verification" help:"The hosts' kernels are built with CONFIG_IMA_DISABLE_HTABLE."`
	StoreMeasurements bool   `group:"Verification" help:"Also store the records that are not device-mapper events."`

	EKRoots       string `group:"Enrolment" name:"ek-roots" placeholder:"DIR" help:"Demand that an endorsement key has a certificate that chains to a root in here. Read at the start."`
	EKIgnoreDates bool   `group:"Enrolment" name:"ek-ignore-dates" help:"Accept such a certificate even if it has expired."`
	MaxPending    int    `group:"Enrolment" default:"10000" help:"Most hosts that may wait for approval."`

	SilentAfter    time.Duration `group:"Deadlines" default:"5m" help:"A host that sends nothing for this long is silent; 0 for never."`
	AttestWithin   time.Duration `group:"Deadlines" default:"5m" help:"A host whose records wait this long for a quote is unattested; 0 for never."`
	VerdictTTL     time.Duration `group:"Deadlines" name:"verdict-ttl" default:"5m" help:"How long a fresh quote lets a host be trusted."`
	LivenessGrace  time.Duration `group:"Deadlines" placeholder:"DURATION" help:"Call no host overdue for this long after a start, rebalance or outage (default: --silent-after)."`
	MaxBeaconAge   time.Duration `group:"Deadlines" default:"5m" help:"A quote over an older beacon is stale."`
	BeaconInterval time.Duration `group:"Deadlines" default:"30s" help:"How often to publish a beacon."`

	Group           string        `group:"Processing" default:"imaflow" help:"Consumer group. The default takes --topic-prefix before it."`
	Workers         int           `group:"Processing" placeholder:"N" help:"Workers, each owning whole partitions (default: one for each CPU)."`
	Partitions      int           `group:"Processing" default:"12" help:"Partitions of ima.logs, if it must be created."`
	Replicas        int           `group:"Processing" placeholder:"N" help:"Replicas of topics that must be created (default: the broker's)."`
	MaxHosts        int           `group:"Processing" default:"1000000" help:"Hosts to keep in memory; the rest are loaded when they send."`
	MaxHostMemory   uint32        `group:"Processing" default:"672" help:"MiB of host state to keep in memory; the default holds 100,000 hosts of four devices."`
	FlushInterval   time.Duration `group:"Processing" help:"Longest that results wait to be stored. Default: 500ms, and up to 5s while a large fleet keeps sending."`
	SessionTimeout  time.Duration `group:"Processing" default:"10s" help:"How long a dead processor keeps its partitions."`
	DrainTimeout    time.Duration `group:"Processing" default:"20s" help:"How long to try to store results when stopping."`
	HandoverTimeout time.Duration `group:"Processing" default:"10m" help:"Longest that a host waits for its older messages on other partitions."`

	Listen      string `group:"Monitoring" placeholder:"[HOST]:PORT" help:"Serve /metrics, /healthz and /readyz."`
	PprofListen string `group:"Monitoring" placeholder:"[HOST]:PORT" help:"Serve /debug/pprof, on loopback only."`
}

// config leaves the store and the logger to the caller.
func (f *processorFlags) config(cluster ingest.Cluster) (processor.Config, error) {
	if f.VerdictTTL <= 0 {
		return processor.Config{}, errors.New("--verdict-ttl must be above zero: trust always expires")
	}
	config := processor.Config{
		Cluster: cluster, KeyDir: f.Keys, PolicyFile: f.Policy, InventoryFile: f.Inventory,
		Verify: verify.Config{
			TrustOnFirstUse: f.TrustOnFirstUse, RequireFresh: f.RequireFresh,
			DuplicatesLogged: f.DuplicatesLogged, Measurements: f.StoreMeasurements,
			SilentAfter: f.SilentAfter, AttestWithin: f.AttestWithin, MaxBeaconAge: f.MaxBeaconAge,
			VerdictTTL: f.VerdictTTL, TrustPlainNonces: f.TrustPlainNonces,
		},
		LivenessGrace: f.LivenessGrace, BeaconInterval: f.BeaconInterval,
		Group: f.Group, Workers: f.Workers, Partitions: f.Partitions, Replicas: f.Replicas,
		MaxHosts: f.MaxHosts, MaxHostBytes: int64(f.MaxHostMemory) << 20,
		FlushInterval: f.FlushInterval, SessionTimeout: f.SessionTimeout,
		DrainTimeout: f.DrainTimeout, HandoverTimeout: f.HandoverTimeout,
		Listen: f.Listen, PprofListen: f.PprofListen,
	}
	config.Enrolment = processor.Enrolment{IgnoreDates: f.EKIgnoreDates, MaxPending: f.MaxPending}
	if f.MaxPending < 1 {
		return config, errors.New("--max-pending must be at least 1")
	}
	if f.EKRoots != "" {
		var err error
		if config.Enrolment.Roots, err = readEKRoots("--ek-roots", f.EKRoots); err != nil {
			return config, err
		}
	}
	return config, config.Check()
}
