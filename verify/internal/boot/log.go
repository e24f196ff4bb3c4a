package boot

import (
	"bytes"
	"crypto"
	"encoding/hex"
	"fmt"
	"hash"
	"slices"
	"strings"

	"github.com/emmansun/gmsm/sm3"

	"github.com/imaflow/imaflow/decode/firmware"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// Limits on what a Boot holds, since one is kept for every host.
const (
	// MaxCmdline is the longest command line. Kernels take 2 or 4 KiB.
	MaxCmdline  = 8 << 10
	maxCmdlines = 8
	maxDigests  = 1024
	maxRevoked  = 4096
)

// preferredBanks puts SHA-256 first, because that is what policies and tools give digests in.
var preferredBanks = [...]crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512, crypto.SHA1}

// Log is a firmware log, with the command line that its host claims. It borrows the log's bytes.
type Log struct {
	log     firmware.Log
	cmdline string
}

// Parse reads a firmware log. cmdline is the content of /proc/cmdline, or empty.
func Parse(data []byte, cmdline string) (*Log, error) {
	l := &Log{cmdline: strings.TrimSuffix(cmdline, "\n")}
	if len(l.cmdline) > MaxCmdline {
		return nil, fmt.Errorf("a kernel command line may have at most %d KiB", MaxCmdline>>10)
	}
	if err := l.log.Unmarshal(data); err != nil {
		return nil, err
	}
	return l, nil
}

// Events returns the number of events, the header included.
func (l *Log) Events() int { return len(l.log.Events) }

// isWhole reports whether every event that extends a PCR has a digest in a bank.
func (l *Log) isWhole(algorithm firmware.Algorithm) bool {
	for i := range l.log.Events {
		if e := &l.log.Events[i]; e.Type != firmware.NoAction && l.log.Digest(e, algorithm) == nil {
			return false
		}
	}
	return true
}

// Replay returns the values of the registers that the log extends, in hex, for each whole bank.
func (l *Log) Replay() map[string]map[uint32]string {
	banks := make(map[string]map[uint32]string)
	for _, bank := range l.log.Banks {
		name, h := "sm3_256", sm3.New()
		if known := pcr.OfAlgorithm(uint16(bank.Algorithm)); known != 0 {
			name, h = pcr.Name(known), known.New()
		} else if bank.Algorithm != firmware.SM3 {
			continue
		}
		if !l.isWhole(bank.Algorithm) {
			continue
		}
		values, extended := l.replay(l.log.Events, bank.Algorithm, h)
		banks[name] = make(map[uint32]string)
		for index, value := range values {
			if extended&(1<<index) != 0 {
				banks[name][uint32(index)] = hex.EncodeToString(value)
			}
		}
	}
	return banks
}

func (l *Log) replay(events []firmware.Event, algorithm firmware.Algorithm, h hash.Hash) (values [firmware.PCRCount][]byte, extended uint32) {
	for i := range values {
		values[i] = make([]byte, h.Size())
	}
	values[firmwarePCR][h.Size()-1] = startingLocality(events)
	for i := range events {
		if e := &events[i]; e.Type != firmware.NoAction {
			h.Reset()
			h.Write(values[e.PCR])
			h.Write(l.log.Digest(e, algorithm))
			values[e.PCR], extended = h.Sum(values[e.PCR][:0]), extended|1<<e.PCR
		}
	}
	return values, extended
}

// startingLocality returns the last byte of PCR 0's first value.
func startingLocality(events []firmware.Event) byte {
	const hardwareLocality = 4
	for i := range events {
		if locality, ok := events[i].StartupLocality(); ok && locality <= hardwareLocality {
			return locality
		}
	}
	first := slices.IndexFunc(events, func(e firmware.Event) bool { return e.PCR == firmwarePCR && e.Type != firmware.NoAction })
	if first >= 0 && events[first].Type == firmware.HCRTM {
		return hardwareLocality
	}
	return 0
}

// A Claim holds the boots that a log can stand for: one for each whole bank, the preferred
// first, and then the same again without a run of events that the log repeats.
type Claim []*Boot

// Claim reads the boot in every way that a quote might confirm.
func (l *Log) Claim() (Claim, error) {
	var claim Claim
	for _, events := range [...][]firmware.Event{l.log.Events, withoutRepeat(l.log.Events)} {
		for _, bank := range preferredBanks {
			algorithm, ok := l.algorithm(bank)
			if !ok || events == nil {
				continue
			}
			b := l.read(events, bank, algorithm).Boot
			if err := b.checkSize(); err != nil {
				return nil, err
			}
			claim = append(claim, b)
		}
	}
	return claim, nil
}

// Notes are what a policy's author wants of a log, beyond what is kept of a boot.
type Notes struct {
	// Labels are what the log calls its digests. No digest covers them.
	Labels map[Digest]string
	// Revoked are the entries of dbx.
	Revoked []Digest
}

// Notes returns those of one bank.
func (l *Log) Notes(bank crypto.Hash) Notes {
	algorithm, ok := l.algorithm(bank)
	if !ok {
		return Notes{}
	}
	r := l.read(l.log.Events, bank, algorithm)
	return Notes{r.labels(), r.dbx}
}

// algorithm returns the log's name for a bank, if it has the whole of it.
func (l *Log) algorithm(bank crypto.Hash) (firmware.Algorithm, bool) {
	for _, b := range l.log.Banks {
		if pcr.OfAlgorithm(uint16(b.Algorithm)) == bank {
			return b.Algorithm, l.isWhole(b.Algorithm)
		}
	}
	return 0, false
}

// withoutRepeat drops the longest run of events that directly repeats the one before it, or
// returns nil. Some firmware hands the kernel its final events twice, and they end the log but
// for the few that leaving the firmware adds.
func withoutRepeat(events []firmware.Event) []firmware.Event {
	const maxFollowing, maxRun = 4, 512
	same := func(a, b firmware.Event) bool { return bytes.Equal(a.Raw, b.Raw) }
	for run := min(len(events)/2, maxRun); run > 0; run-- {
		for end := len(events); end >= max(2*run, len(events)-maxFollowing); end-- {
			if slices.EqualFunc(events[end-2*run:end-run], events[end-run:end], same) {
				return slices.Concat(events[:end-run], events[end:])
			}
		}
	}
	return nil
}

func (b *Boot) checkSize() error {
	digests := len(b.Sections)
	for _, list := range b.digestLists() {
		digests += len(*list)
	}
	switch {
	case digests > maxDigests:
		return fmt.Errorf("the firmware log measures more than %d images, files and keys", maxDigests)
	case len(b.revoked) > maxRevoked:
		return fmt.Errorf("the firmware log's dbx has more than %d entries", maxRevoked)
	case len(b.Cmdlines) > maxCmdlines:
		return fmt.Errorf("the firmware log has more than %d kernel command lines", maxCmdlines)
	case slices.ContainsFunc(b.Cmdlines, func(text string) bool { return len(text) > MaxCmdline }):
		return fmt.Errorf("the firmware log has a kernel command line of more than %d KiB", MaxCmdline>>10)
	}
	return nil
}
