// Package evidence reads a host's log and quote back from Kafka, as the host sent them, so that
// someone who trusts neither the processors nor the database can check them.
package evidence

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/verify"
)

// ErrNotKept is in the chain of an error that means that Kafka no longer holds the start of the log.
var ErrNotKept = errors.New("the records are no longer kept")

// maxTries bounds the replays of a log, since anyone who can write to the topic can add logs and quotes.
const maxTries = 256

// Config says where to look. Only Cluster is required.
type Config struct {
	Cluster ingest.Cluster
	// KeyDir holds the enrolled keys. Without it the key must have come with a quote, as the agent's does.
	KeyDir string
}

// Bundle is what verify.File needs to check one boot of a host.
type Bundle struct {
	Key *verify.Key
	verify.Evidence
	// Log ends where the quote does, if that attests it.
	Log []byte
	// Records counts those in Log, and AttestedRecords those of them that the quote covers.
	Records, AttestedRecords uint64
	// Sent is the time of the quote's message.
	Sent time.Time
	// BeaconText is what the nonce was derived from, if it was.
	BeaconText []byte
}

// Collect returns the evidence for the boot that a host's status describes. The status only says
// where to look: the quote is checked here. If no quote attests a log, it returns the newest of each.
func Collect(ctx context.Context, config Config, status verify.HostStatus) (*Bundle, error) {
	if status.BootID == "" {
		return nil, fmt.Errorf("the host %q has sent no log", status.Host)
	}
	enrolled, err := enrolledKey(keydir.Dir(config.KeyDir), status.Host)
	if err != nil {
		return nil, err
	}
	s := newSearch(config.Cluster, status)
	defer s.close()
	var best *Bundle
	var lack error
	for more := true; more && (best == nil || best.AttestedRecords < status.AttestedRecords); {
		if lack != nil && s.ownPartitionRead() {
			// The log is here, and the rest of the topic would not bring its key.
			break
		}
		found := len(s.found)
		if more, err = s.widen(ctx); err != nil {
			return nil, err
		}
		if len(s.found) > found {
			best, lack = choose(s.found, enrolled, status)
		}
	}
	switch {
	case best != nil:
		return best, nil
	case lack != nil:
		return nil, lack
	case !s.pruned:
		return nil, fmt.Errorf("%w, or were never in %s: it has no start of the log of %q, boot %q. Check --brokers and --topic-prefix",
			ErrNotKept, s.topic.Topic, status.Host, status.BootID)
	}
	return nil, fmt.Errorf("%w: the start of the log of %q, boot %q, is older than the retention of %s. "+
		"A host that has not rebooted still has its log: stop its agent, remove state.json from its --state directory, and start it", ErrNotKept, status.Host, status.BootID, s.topic.Topic)
}

func enrolledKey(dir keydir.Dir, host string) (*verify.Key, error) {
	var e keydir.Enrolment
	dir.Refresh(&e, host, time.Now())
	return e.Key, e.Err
}

// choose returns nil and no error if the messages hold no log from its start.
func choose(messages []*message, enrolled *verify.Key, status verify.HostStatus) (*Bundle, error) {
	logs := assemble(messages)
	if len(logs) == 0 {
		return nil, nil
	}
	quotes := slices.DeleteFunc(slices.Clone(messages), func(m *message) bool { return m.Quote == nil })
	if slices.Reverse(quotes); len(quotes) == 0 {
		return nil, fmt.Errorf("the host %q has sent no quote in this boot, so nothing vouches for its log", status.Host)
	}
	key := keyFor(quotes, enrolled, status.KeyFingerprint)
	if key == nil {
		return nil, fmt.Errorf("the key of %q did not come with its quotes, or is not enrolled: give the processors' key directory with --keys", status.Host)
	}
	// Signatures are checked first, so that forged quotes use up no tries.
	signed := quotes[:0:0]
	for _, m := range quotes {
		if len(signed) < maxTries/maxLogs && key.Signed(m.Quote, m.Signature) {
			signed = append(signed, m)
		}
	}
	if len(signed) == 0 {
		signed = quotes[:1]
	}
	var best *Bundle
	for _, quote := range signed {
		for _, log := range logs {
			if b := bundle(key, quote, log); best == nil || b.AttestedRecords > best.AttestedRecords {
				best = b
			}
		}
		if best.AttestedRecords >= max(status.AttestedRecords, 1) {
			break
		}
	}
	best.attachBoot(messages)
	return best, nil
}

// keyFor prefers the key that the processors accepted. One that is merely offered is never taken.
func keyFor(quotes []*message, enrolled *verify.Key, accepted string) *verify.Key {
	if enrolled != nil && (accepted == "" || enrolled.Fingerprint() == accepted) {
		return enrolled
	}
	for _, m := range quotes {
		if key, err := verify.ParseKey(m.Key); err == nil && key.Fingerprint() == accepted {
			return key
		}
	}
	return enrolled
}

func bundle(key *verify.Key, quote *message, log *log) *Bundle {
	b := &Bundle{Key: key, Evidence: quote.evidence(), Log: log.text, Records: log.len(), Sent: quote.time, BeaconText: quote.Beacon}
	if report := b.check(); report.AttestedRecords > 0 {
		b.Log, b.Records, b.AttestedRecords = log.prefix(report.MatchedRecords), report.MatchedRecords, report.AttestedRecords
	}
	return b
}

func (b *Bundle) check() *verify.Report {
	file := verify.NewFile(verify.FileConfig{Key: b.Key, Evidence: b.Evidence})
	_ = file.Add(b.Log) // A log that cannot be read is not attested.
	return file.Report()
}

// attachBoot adds the newest firmware log that the quote proves, with its command line.
func (b *Bundle) attachBoot(messages []*message) {
	tries := 0
	for _, m := range slices.Backward(messages) {
		if m.FirmwareLog == nil || tries == maxLogs {
			continue
		}
		unpacked := m.Message
		if tries++; unpacked.Unpack() != nil {
			continue
		}
		b.FirmwareLog, b.Cmdline = unpacked.FirmwareLog, unpacked.Cmdline
		if boot := b.check().Boot; boot != nil && boot.Attested {
			return
		}
	}
	b.FirmwareLog, b.Cmdline = nil, nil
}
