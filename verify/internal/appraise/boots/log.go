package boots

import (
	"crypto/sha256"
	"slices"

	"github.com/imaflow/imaflow/decode/firmware"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A sharedLog is what was read from a firmware log, as a checkpoint has it. It is seldom needed
// again, and hosts that booted alike share it.
type sharedLog struct{ shared }

func shareLog(events int, claim boot.Claim) sharedLog {
	var w wire.Writer
	w.Count(events)
	claim.Write(&w)
	return sharedLog{share(w.Data)}
}

func (l sharedLog) open() (events int, rest *wire.Reader) {
	r := wire.NewReader([]byte(l.text()))
	return r.Count(firmware.MaxEvents), r
}

func (l sharedLog) events() int {
	events, _ := l.open()
	return events
}

func (l sharedLog) claim() boot.Claim {
	_, rest := l.open()
	return boot.ReadClaim(rest)
}

// only leaves out the other readings of the log.
func (l sharedLog) only(keep func(*boot.Boot) bool) sharedLog {
	return shareLog(l.events(), slices.DeleteFunc(l.claim(), func(b *boot.Boot) bool { return !keep(b) }))
}

// withCmdline adds a command line that came by itself, if the log vouches for it.
func (l sharedLog) withCmdline(text string) sharedLog {
	if !l.given() || text == "" {
		return l
	}
	claim := l.claim()
	claim.OfferCmdline(text)
	return shareLog(l.events(), claim)
}

// maxRemembered bounds the bytes that a parser keeps: about a thousand distinct boots.
const maxRemembered = 8 << 20

// A parser reads each distinct firmware log once.
type parser struct {
	results map[parseKey]parsed
	size    int
}

type parseKey struct{ log, cmdline [sha256.Size]byte }

type parsed struct {
	log sharedLog
	err error
}

func (p *parser) parse(log, claimedCmdline []byte) parsed {
	key := parseKey{sha256.Sum256(log), sha256.Sum256(claimedCmdline)}
	result, known := p.results[key]
	if known {
		return result
	}
	read, claim, err := Read(log, claimedCmdline)
	if result.err = err; err == nil {
		result.log = shareLog(read.Events(), claim)
	}
	if p.results == nil || p.size > maxRemembered {
		p.results, p.size = make(map[parseKey]parsed), 0
	}
	const overhead = 256
	p.results[key], p.size = result, p.size+overhead+len(result.log.text())
	return result
}

// Read parses a firmware log, with the command line that its host claims, if any.
func Read(log, claimedCmdline []byte) (*boot.Log, boot.Claim, error) {
	if len(claimedCmdline) > boot.MaxCmdline {
		// No kernel has it, so no digest can vouch for it.
		claimedCmdline = nil
	}
	read, err := boot.Parse(log, string(claimedCmdline))
	if err != nil {
		return nil, nil, err
	}
	claim, err := read.Claim()
	return read, claim, err
}
