package verify_test

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

const (
	verdictTTL = 5 * time.Minute
	beaconAge  = 4 * time.Minute
)

var (
	nullCipher = strings.Replace(cryptTarget, "aes-xts-plain64", "cipher_null-ecb", 1)
	ecbCipher  = strings.Replace(cryptTarget, "aes-xts-plain64", "aes-ecb", 1)
)

// A station is a machine with an agent, and the processor that follows it. The host is
// checkpointed and restored after every step.
type station struct {
	*sender
	machine  *machine
	standing verify.Standing
	// sent is how many of the boot's records the agent has sent, and answered how many resends it has seen.
	sent, answered int
	resolved       []verify.Finding
}

func newStation(t testing.TB, config verify.Config) *station {
	config.VerdictTTL, config.MaxBeaconAge = verdictTTL, beaconAge
	m := newMachine()
	s := &station{sender: newSender(t, config, m.key()), machine: m}
	s.activate(volume{"root", 0}, cryptTarget)
	return s
}

func (s *station) Finding(f *verify.Finding) {
	if f.State == verify.FindingResolved {
		s.resolved = append(s.resolved, *f)
	}
}

func (s *station) activate(v volume, target string) {
	s.machine.measure(v.load(target), v.resume(target))
}

func (s *station) bootID() string { return fmt.Sprint("boot-", s.machine.resets) }

func (s *station) reboot() {
	s.machine.reboot()
	s.sent = 0
	s.activate(volume{"root", 0}, cryptTarget)
}

// nonceFor stands for what a processor derives from a message's headers.
func nonceFor(beacon time.Time, bootID string) []byte {
	sum := sha256.Sum256(fmt.Append(nil, beacon.UnixMilli(), bootID))
	return sum[:]
}

// records returns the agent's next message without a quote.
func (s *station) records() verify.Batch {
	b := verify.Batch{BootID: s.bootID(), FirstRecord: uint64(s.sent + 1), Records: join(s.machine.records[s.sent:])}
	s.sent = len(s.machine.records)
	return b
}

// quoted returns the agent's next message with a quote over the beacon of that time.
func (s *station) quoted(beacon time.Time) verify.Batch {
	b := s.records()
	b.Evidence, b.Beacon, b.BeaconTime = s.machine.quoteOver(nonceFor(beacon, b.BootID), 10), true, beacon
	return b
}

// take delivers a message a second from now.
func (s *station) take(b verify.Batch) verify.Batch {
	s.now = s.now.Add(time.Second)
	if b.Host, b.Key, b.Time = s.host, s.key, s.now; b.Beacon {
		b.Nonce = nonceFor(b.BeaconTime, b.BootID)
	}
	batches := []verify.Batch{b}
	s.engine.Round(batches, s)
	s.reload()
	return batches[0]
}

// quote does what an agent does: it sends its log again if it was asked, and quotes over a new beacon.
func (s *station) quote() {
	if s.answered < s.resends {
		s.answered, s.sent = s.resends, 0
	}
	s.now = s.now.Add(time.Second)
	s.take(s.quoted(s.now))
}

func (s *station) reload() {
	s.restore()
	s.host.SetStanding(s.standing)
}

func (s *station) pass(d time.Duration) {
	s.now = s.now.Add(d)
	s.engine.Tick(s.host, s.now, s)
	s.reload()
}

func (s *station) review() {
	s.now = s.now.Add(time.Second)
	s.host.SetStanding(s.standing)
	s.engine.Review(s.host, s.now, s)
	s.reload()
}

func (s *station) usePolicy(p *verify.Policy) {
	s.engine.SetPolicy(p)
	s.review()
}

func (s *station) useRules(text string) {
	s.usePolicy(must(verify.ParsePolicy([]byte("version: 1\n" + text))))
}

func (s *station) waive(f verify.Finding, d time.Duration) {
	s.standing.Waivers = append(s.standing.Waivers, verify.Waiver{Finding: f.ID, Evidence: f.Evidence, Given: s.now, Until: s.now.Add(d)})
	s.review()
}

func (s *station) verdict() verify.Verdict { return s.host.Verdict().At(s.now) }

// want checks the verdict and the kinds of the open findings, and returns the worst finding.
func (s *station) want(trust verify.Trust, kinds ...string) (worst verify.Finding) {
	s.t.Helper()
	v := s.verdict()
	var open []string
	for _, f := range v.Findings {
		if f.State == verify.FindingOpen {
			open = append(open, f.Kind)
		}
	}
	if slices.Sort(open); v.Verdict != trust || !slices.Equal(open, kinds) {
		s.t.Fatalf("the host is %s with %v, want %s with %v: %s", v.Verdict, open, trust, kinds, v.Reason)
	}
	if len(v.Findings) > 0 {
		worst = v.Findings[0]
	}
	return worst
}

// alerts returns how many distinct anomalies name a finding.
func (s *station) alerts(f verify.Finding) int {
	ids := map[string]bool{}
	for _, a := range s.anomalies {
		if a.Finding == f.ID {
			ids[a.ID] = true
		}
	}
	return len(ids)
}

func (s *station) wantAlerts(f verify.Finding, want int) {
	s.t.Helper()
	if got := s.alerts(f); got != want {
		s.t.Errorf("%s has had %d alerts, want %d", f.Kind, got, want)
	}
}
