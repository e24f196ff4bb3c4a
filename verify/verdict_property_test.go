package verify_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/imaflow/imaflow/verify"
)

// A quoteFact is what the machine knows of a quote that it made.
type quoteFact struct {
	boot   uint32
	beacon time.Time
	// breaks means that the log that it covers breaks the policy.
	breaks bool
}

// An ordeal is a station whose messages pass through the hands of someone who may lose, delay,
// repeat, change and invent them. What is true is taken from the machine, never from the engine.
type ordeal struct {
	*station
	draw *rapid.T
	// breaks means that the log of the present boot breaks the policy.
	breaks  bool
	devices int
	// written is all that the agent has produced, and next the first that has not been delivered.
	written []verify.Batch
	next    int
	quotes  map[string]quoteFact
	// shown are the quotes that the engine has been given.
	shown []quoteFact
	// damned is the last boot of which the engine has attested a breach.
	damned uint32
}

func (o *ordeal) newVolume() volume {
	o.devices++
	return volume{fmt.Sprint("v", o.devices), o.devices}
}

func (o *ordeal) write(quoted bool) {
	if o.answered < o.resends {
		o.answered, o.sent = o.resends, 0
	}
	if !quoted {
		o.written = append(o.written, o.records())
		return
	}
	beacon := o.now.Add(-time.Duration(rapid.IntRange(0, 30).Draw(o.draw, "beacon's age")) * time.Second)
	b := o.quoted(beacon)
	o.written, o.quotes[string(b.Quote)] = append(o.written, b), quoteFact{o.machine.resets, beacon, o.breaks}
}

func (o *ordeal) any() verify.Batch {
	if len(o.written) == 0 {
		o.write(true)
	}
	return o.written[len(o.written)-1-rapid.IntRange(0, min(len(o.written)-1, 12)).Draw(o.draw, "age")]
}

func (o *ordeal) deliver(b verify.Batch) {
	before := o.host.Status()
	o.take(b)
	fact, genuine := o.quotes[string(b.Quote)]
	if !genuine {
		return
	}
	o.shown = append(o.shown, fact)
	if after := o.host.Status(); fact.breaks && !after.LastQuote.Equal(before.LastQuote) {
		o.damned = max(o.damned, fact.boot)
	}
}

func (o *ordeal) forge() verify.Batch {
	b, status := o.any(), o.host.Status()
	records := split(o.t, b.Records)
	switch rapid.IntRange(0, 10).Draw(o.draw, "forgery") {
	case 0: // The breaches are left out.
		b.Records = join(slices.DeleteFunc(records, func(r []byte) bool { return bytes.Contains(r, []byte("cipher_null")) }))
	case 1: // They are made to look good.
		for i, r := range records {
			if bytes.Contains(r, []byte("cipher_null")) {
				records[i] = o.newVolume().load(cryptTarget).bytes()
			}
		}
		b.Records = join(records)
	case 2:
		if len(records) > 0 {
			e := parseEntry(records[0])
			rapid.SampledFrom([]func(){
				func() { e.template = "ima-sig" }, func() { e.digest[0] ^= 1 }, func() { e.pcr = 11 }, func() { clear(e.digest) },
			}).Draw(o.draw, "edit")()
			records[0] = e.bytes()
		}
		b.Records = join(records)
	case 3:
		b.BootID = rapid.SampledFrom([]string{"other", "boot-1", "boot-2", o.bootID()}).Draw(o.draw, "boot")
	case 4: // The same quote, with its nonce given as a plain one.
		b.BootID, b.Beacon, b.BeaconTime = rapid.SampledFrom([]string{"other", b.BootID}).Draw(o.draw, "boot"), false, time.Time{}
	case 5:
		b.Beacon, b.BeaconTime = true, o.now
	case 6:
		other := o.any()
		b.Evidence, b.Beacon, b.BeaconTime = other.Evidence, other.Beacon, other.BeaconTime
	case 7:
		b.FirstRecord = uint64(rapid.IntRange(1, 20).Draw(o.draw, "first record"))
	case 8:
		b.Evidence = newMachine().quoteOver(nonceFor(b.BeaconTime, b.BootID), 10)
	case 9:
		b.Records = []byte("no log")
	default: // Records that the host never made continue its log.
		target := rapid.SampledFrom([]string{cryptTarget, nullCipher}).Draw(o.draw, "target")
		b = verify.Batch{BootID: o.bootID(), FirstRecord: status.Records + 1, Records: o.newVolume().load(target).bytes()}
	}
	return b
}

// check demands, of any trust, a quote that shows a clean log recently enough, from after every attested breach.
func (o *ordeal) check(*rapid.T) {
	v := o.verdict()
	if v.Verdict == verify.Trusted && !slices.ContainsFunc(o.shown, func(q quoteFact) bool {
		return !q.breaks && q.boot > o.damned && !q.beacon.Add(beaconAge).Before(v.ValidUntil)
	}) {
		o.draw.Fatalf("trusted until %v, with a breach attested in boot %d, on the quotes %+v", v.ValidUntil, o.damned, o.shown)
	}
	if o.damned == o.machine.resets && v.Verdict != verify.Untrusted {
		o.draw.Fatalf("a breach of this boot has been attested, and the host is %s", v.Verdict)
	}
}

// recover leaves the agent alone with the processor for as long as a resend can be put off.
func (o *ordeal) recover(want verify.Trust) {
	o.damned = min(o.damned, o.machine.resets-1)
	for range 80 {
		o.pass(time.Minute)
		if o.quote(); o.verdict().Verdict == want && o.host.Status().Status == verify.Attested {
			return
		}
	}
	o.draw.Fatalf("left alone, the host is not %s: %+v", want, o.verdict())
}

func TestNoMischiefMakesABreachingHostTrusted(t *testing.T) {
	var trusted, damned int
	rapid.Check(t, func(draw *rapid.T) {
		config := verify.Config{SilentAfter: 5 * time.Minute, AttestWithin: 5 * time.Minute, RequireFresh: rapid.Bool().Draw(draw, "require fresh")}
		o := &ordeal{station: newStation(t, config), draw: draw, quotes: map[string]quoteFact{}}
		inOrder := func(*rapid.T) {
			for o.write(true); o.next < len(o.written); o.next++ {
				o.deliver(o.written[o.next])
				o.check(draw)
			}
			if o.verdict().Verdict == verify.Trusted {
				trusted++
			}
		}
		draw.Repeat(map[string]func(*rapid.T){
			"":     o.check,
			"work": func(*rapid.T) { o.activate(o.newVolume(), cryptTarget) },
			"breach": func(*rapid.T) {
				v := o.newVolume()
				o.breaks = true
				if o.activate(v, nullCipher); rapid.Bool().Draw(draw, "removed") {
					o.machine.measure(v.remove(nullCipher))
				}
			},
			"reboot":       func(*rapid.T) { o.reboot(); o.breaks = false },
			"write":        func(*rapid.T) { o.write(rapid.Bool().Draw(draw, "quoted")) },
			"deliver":      inOrder,
			"deliver more": inOrder,
			"lose":         func(*rapid.T) { o.next = len(o.written) },
			"repeat":       func(*rapid.T) { o.deliver(o.any()) },
			"forge":        func(*rapid.T) { o.deliver(o.forge()) },
			"overtake":     func(*rapid.T) { o.write(true); o.deliver(o.forge()) },
			"wait":         func(*rapid.T) { o.pass(time.Duration(rapid.IntRange(1, 400).Draw(draw, "seconds")) * time.Second) },
		})
		if o.damned > 0 {
			damned++
		}
		if o.breaks {
			o.recover(verify.Untrusted)
			o.reboot()
		}
		o.recover(verify.Trusted)
	})
	if trusted == 0 || damned == 0 {
		t.Errorf("the runs show nothing: %d times trusted, %d with an attested breach", trusted, damned)
	}
}
