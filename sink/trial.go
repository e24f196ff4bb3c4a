package sink

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/placement"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/verify"
)

// trialHosts is how many checkpoints a trial asks for at once.
const trialHosts = 8192

// PolicyTrial is what a policy would change across the fleet.
type PolicyTrial struct {
	// Hosts counts those that were tried.
	Hosts int `json:"hosts"`
	// Changes has the hosts whose findings would change or cannot be foreseen: first those that
	// would turn, then by id.
	Changes []HostChange `json:"changes"`
	// UnusedLabels are those that the policy selects by and none of the hosts has.
	UnusedLabels []string `json:"unused_labels"`
}

// HostChange is what a policy would change for one host.
type HostChange struct {
	Host   string       `json:"host"`
	Before verify.Trust `json:"before"`
	After  verify.Trust `json:"after"`
	// Opened, Closed and Undecided are as in verify.Trial. Undecided is "state" where the host's
	// checkpoint cannot be read, or dates from before verdicts.
	Opened    []verify.Finding `json:"opened,omitempty"`
	Closed    []verify.Finding `json:"closed,omitempty"`
	Undecided []string         `json:"undecided,omitempty"`
}

// Turns reports whether the host's verdict would change.
func (c *HostChange) Turns() bool { return c.Before != c.After }

// TryPolicy judges the stored state of each host in service as a processor would if it were given
// rules.Policy. It writes nothing and migrates nothing, but must be allowed to read checkpoints.
func TryPolicy(ctx context.Context, config Config, rules verify.Config, filter HostFilter) (*PolicyTrial, error) {
	verdicts, err := ReadVerdicts(ctx, config, filter)
	if err != nil {
		return nil, err
	}
	store, err := openToRead(ctx, config)
	if err != nil {
		return nil, err
	}
	defer store.Close()
	decisions, err := store.Decisions(ctx, nil)
	if err != nil {
		return nil, err
	}
	t := trial{engine: verify.NewEngine(rules), decisions: decisions, now: time.Now()}
	if t.eks, err = readEnrolledKeys(ctx, config); err != nil {
		return nil, err
	}
	slices.SortFunc(verdicts, func(a, b verify.Verdict) int { return cmp.Compare(a.Host, b.Host) })
	for some := range slices.Chunk(verdicts, trialHosts) {
		if err := t.judgeAll(ctx, store, some); errorCode(err) == codeAccessDenied {
			return nil, fmt.Errorf("ClickHouse %s: this user may not read the hosts' checkpoints: it needs the role imaflow_operator of deploy/clickhouse/grants.sql", config)
		} else if err != nil {
			return nil, err
		}
	}
	rank := map[bool]int{false: 1}
	slices.SortFunc(t.changes, func(a, b HostChange) int { return cmp.Or(rank[a.Turns()]-rank[b.Turns()], cmp.Compare(a.Host, b.Host)) })
	return &PolicyTrial{Hosts: len(verdicts), Changes: append([]HostChange{}, t.changes...), UnusedLabels: unusedLabels(rules.Policy, verdicts)}, nil
}

// openToRead returns a store that has changed nothing, and that reads from one server as it finds it.
func openToRead(ctx context.Context, config Config) (*ClickHouse, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	options.Addr = placement.Seek(ctx, newConn(options))[:1]
	c := &ClickHouse{options: options, placement: new(placement.Placement), access: new(schema.Access), idle: make(chan *native.Conn, readers)}
	for range readers {
		c.idle <- newConn(options)
	}
	return c, nil
}

// readEnrolledKeys stands in for the processors' inventory, without which a review would revoke these keys.
func readEnrolledKeys(ctx context.Context, config Config) (map[string][sha256.Size]byte, error) {
	db, err := openReader(config)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	rows, err := reader.Select[struct {
		Host string `ch:"host"`
		EK   string `ch:"ek"`
	}](ctx, db, "SELECT host, ek FROM enrolments WHERE state = 'enrolled'", nil)
	eks := make(map[string][sha256.Size]byte, len(rows))
	for _, row := range rows {
		if ek, ok := parseEK(row.EK); ok {
			eks[row.Host] = ek
		}
	}
	return eks, err
}

func unusedLabels(policy *verify.Policy, verdicts []verify.Verdict) []string {
	unused := []string{}
	if policy == nil {
		return unused
	}
	for _, name := range policy.Labels() {
		if !slices.ContainsFunc(verdicts, func(v verify.Verdict) bool { return v.Labels[name] != "" }) {
			unused = append(unused, name)
		}
	}
	return unused
}

type trial struct {
	engine    *verify.Engine
	decisions *Decisions
	eks       map[string][sha256.Size]byte
	now       time.Time
	changes   []HostChange
}

func (t *trial) judgeAll(ctx context.Context, store *ClickHouse, verdicts []verify.Verdict) error {
	hosts, left := make([]string, len(verdicts)), make(map[string]*verify.Verdict, len(verdicts))
	for i := range verdicts {
		hosts[i], left[verdicts[i].Host] = verdicts[i].Host, &verdicts[i]
	}
	err := store.Checkpoints(ctx, hosts, func(id string, checkpoint []byte) error {
		if host, err := verify.RestoreHost(id, checkpoint); err == nil && !host.CarriedOver() && left[id] != nil {
			t.judge(host, left[id])
			delete(left, id)
		}
		return nil
	})
	for id, v := range left {
		t.changes = append(t.changes, HostChange{Host: id, Before: v.Verdict, After: v.Verdict, Undecided: []string{"state"}})
	}
	return err
}

func (t *trial) judge(host *verify.Host, present *verify.Verdict) {
	standing := t.decisions.Standings[present.Host]
	// Being listed matters only to a host that has never reported, and that is in the view for no other reason.
	standing.Labels, standing.Listed, standing.EK = present.Labels, true, t.eks[present.Host]
	host.SetStanding(standing)
	tried := t.engine.Try(host, t.now)
	if len(tried.Opened)+len(tried.Closed)+len(tried.Undecided) == 0 {
		return
	}
	change := HostChange{present.Host, present.Verdict, tried.Verdict.Verdict, tried.Opened, tried.Closed, tried.Undecided}
	if change.Before == verify.Unknown && change.After == verify.Trusted && len(tried.Closed) == 0 {
		// This engine has none of the processors' deadlines.
		change.After = verify.Unknown
	}
	t.changes = append(t.changes, change)
}
