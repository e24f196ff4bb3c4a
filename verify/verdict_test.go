package verify_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func trustedStation(t *testing.T, config verify.Config) *station {
	s := newStation(t, config)
	s.want(verify.Unknown)
	s.quote()
	s.want(verify.Trusted)
	return s
}

func TestTrustEndsWithItsQuoteItsBeaconOrItsWaiver(t *testing.T) {
	s := trustedStation(t, verify.Config{SilentAfter: time.Minute})
	wantUntil := func(want time.Time) {
		t.Helper()
		v := s.host.Verdict()
		if !v.ValidUntil.Equal(want) || v.At(want.Add(-time.Millisecond)).Verdict != verify.Trusted || v.At(want).Verdict != verify.Unknown {
			t.Errorf("%s until %v, want trusted until %v", v.Verdict, v.ValidUntil, want)
		}
	}
	beacon := s.now.Add(-time.Minute)
	last := s.take(s.quoted(beacon))
	wantUntil(beacon.Add(beaconAge))

	// Neither a repeat nor records without a quote give time, and the records take none.
	s.take(last)
	s.activate(volume{"data", 1}, cryptTarget)
	s.take(s.records())
	wantUntil(beacon.Add(beaconAge))

	s.activate(volume{"swap", 2}, nullCipher)
	s.quote()
	end := s.now.Add(30 * time.Second)
	s.waive(s.want(verify.Untrusted, "weak_cipher"), 30*time.Second)
	wantUntil(end)

	s = trustedStation(t, verify.Config{TrustPlainNonces: true})
	b := s.records()
	b.Evidence = s.machine.quote(10)
	s.take(b)
	wantUntil(s.now.Add(verdictTTL))
}

func TestOnlyAFreshQuoteGivesTrust(t *testing.T) {
	s := newStation(t, verify.Config{})
	plain := s.records()
	plain.Evidence = s.machine.quote(10)
	s.take(plain)
	s.wantStatus(verify.Attested, 3)
	s.want(verify.Unknown)
	s.take(s.quoted(s.now.Add(-beaconAge)))
	s.want(verify.Unknown, "quote_stale")
	s.quote()
	s.want(verify.Trusted)
}

func TestAConditionEndsWithAQuoteThatShowsItGone(t *testing.T) {
	for kind, cause := range map[string]func(*station){
		"host_silent": func(s *station) { s.pass(time.Hour) },
		"log_gap": func(s *station) {
			s.machine.measure(fileEntry(fmt.Sprint("/lost", s.sent)))
			s.records()
			s.take(s.records())
		},
		"key_unknown": func(s *station) {
			key := s.key
			s.key = nil
			s.quote()
			s.key = key
		},
		"unattested": func(s *station) {
			s.machine.measure(fileEntry(fmt.Sprint("/late", s.sent)))
			s.take(s.records())
			s.pass(20 * time.Minute)
		},
	} {
		t.Run(kind, func(t *testing.T) {
			s := trustedStation(t, verify.Config{SilentAfter: time.Hour, AttestWithin: 10 * time.Minute})
			for opening := 1; opening <= 2; opening++ {
				cause(s)
				f := s.want(verify.Unknown, kind)
				s.take(s.records())
				s.want(verify.Unknown, kind)
				s.quote()
				s.want(verify.Trusted)
				if s.wantAlerts(f, opening); len(s.resolved) != opening || s.resolved[0].ID != f.ID {
					t.Errorf("resolved: %+v", s.resolved)
				}
			}
		})
	}
}

func TestARequiredDeviceHoldsTrustBackUntilItIsAttested(t *testing.T) {
	s := newStation(t, verify.Config{})
	s.useRules("rules: [{name: needed, devices: data, required: true, grace: 1m}]")
	s.quote()
	s.want(verify.Unknown)
	s.pass(time.Minute)
	s.quote()
	s.want(verify.Untrusted, "required_device_missing")
	s.activate(volume{"data", 1}, cryptTarget)
	s.take(s.records())
	s.want(verify.Untrusted, "required_device_missing")
	s.quote()
	s.want(verify.Trusted)
}

func TestWhatAnyoneCouldSendEndsWithAQuoteOverALaterBeacon(t *testing.T) {
	next := func(s *station, entries ...entry) verify.Batch {
		return verify.Batch{BootID: s.bootID(), FirstRecord: uint64(s.sent + 1), Records: join(recordsOf(entries...))}
	}
	// edited has the host's next record changed on its way, in a part that no PCR covers.
	edited := func(edit func(*entry)) func(*station) verify.Batch {
		return func(s *station) verify.Batch {
			e := volume{"data", 1}.load(cryptTarget)
			s.machine.measure(e)
			b := s.quoted(s.now)
			edit(&e)
			b.Records = e.bytes()
			return b
		}
	}
	for _, c := range []struct {
		kind  string
		trust verify.Trust
		forge func(*station) verify.Batch
	}{
		{"malformed_batch", verify.Unknown, func(s *station) verify.Batch {
			return verify.Batch{BootID: s.bootID(), FirstRecord: 1, Records: []byte("no log")}
		}},
		{"quote_invalid", verify.Untrusted, func(s *station) verify.Batch {
			b := next(s)
			b.Evidence = newMachine().quote(10)
			return b
		}},
		{"weak_cipher", verify.Untrusted, func(s *station) verify.Batch { return next(s, volume{"swap", 1}.load(nullCipher)) }},
		{"template_digest_mismatch", verify.Untrusted, edited(func(e *entry) { e.digest = bytes.Repeat([]byte{1}, 20) })},
		{"template_relabelled", verify.Untrusted, edited(func(e *entry) { e.template = "ima-sig" })},
	} {
		t.Run(c.kind, func(t *testing.T) {
			s := trustedStation(t, verify.Config{})
			earlier := s.now
			s.take(c.forge(s))
			s.want(c.trust, c.kind)
			for range 2 {
				s.take(s.quoted(earlier))
			}
			if s.verdict().Verdict == verify.Trusted {
				t.Fatal("a quote that may be older than the message has disproved it")
			}
			for range 3 {
				s.quote()
			}
			s.want(verify.Trusted)
		})
	}
}

func TestARecordThatAnIdleHostNeverMadeIsDropped(t *testing.T) {
	for _, pcr := range []uint32{10, 11} {
		s := trustedStation(t, verify.Config{AttestWithin: time.Minute})
		s.take(verify.Batch{BootID: s.bootID(), FirstRecord: 4, Records: fileEntry("/forged").in(pcr).bytes()})
		s.quote()
		s.quote()
		s.wantStatus(verify.Attested, 3)
		s.pass(time.Minute)
		s.want(verify.Trusted)
	}
}

func TestAnAttestedBreachEndsOnlyWithARebootOrAPolicy(t *testing.T) {
	s, swap := trustedStation(t, verify.Config{}), volume{"swap", 1}
	breach := func() verify.Finding {
		s.activate(swap, nullCipher)
		s.quote()
		return s.want(verify.Untrusted, "weak_cipher")
	}
	f := breach()
	s.machine.measure(swap.remove(nullCipher))
	s.quote()
	if now := s.want(verify.Untrusted, "weak_cipher"); !f.Current || now.Current || !now.Attested {
		t.Errorf("before the removal: %+v\nafter: %+v", f, now)
	}
	s.now = s.now.Add(24 * time.Hour)
	s.want(verify.Untrusted, "weak_cipher")

	// Root empties the log under a new boot id, as a kexec would if the TPM started anew too.
	resets := s.machine.resets
	s.reboot()
	s.machine.resets = resets
	b := s.records()
	b.BootID, b.Beacon, b.BeaconTime = "claimed", true, s.now
	b.Evidence = s.machine.quoteOver(nonceFor(s.now, b.BootID), 10)
	s.take(b)
	s.wantStatus(verify.Attested, 3)
	s.want(verify.Untrusted, "weak_cipher")

	s.reboot()
	s.take(s.quoted(s.now.Add(-time.Hour)))
	s.want(verify.Untrusted, "quote_stale", "weak_cipher")
	s.quote()
	s.want(verify.Trusted)

	breach()
	s.useRules("rules: [{name: other, devices: none, targets: {type: crypt}}]")
	s.want(verify.Untrusted, "weak_cipher")
	s.wantAlerts(f, 2)
	s.useRules("builtin: {weak_cipher: off}")
	s.want(verify.Trusted)
	s.usePolicy(nil)
	s.want(verify.Untrusted, "weak_cipher")
	s.wantAlerts(f, 3)
}

func TestALossOfCoverageLastsUntilAReboot(t *testing.T) {
	s := trustedStation(t, verify.Config{})
	s.machine.measure(bufferEntry("dm_table_load", "unreadable,target_name=crypt,"))
	s.quote()
	s.activate(volume{"data", 1}, cryptTarget)
	s.quote()
	s.want(verify.Unknown, "dm_malformed")
	s.reboot()
	s.quote()
	s.want(verify.Trusted)
}

func TestALesserBreachEndsWithAnAttestedRecord(t *testing.T) {
	s, swap := trustedStation(t, verify.Config{}), volume{"swap", 1}
	s.useRules("builtin: {weak_cipher: warning}")
	s.activate(swap, nullCipher)
	s.quote()
	s.machine.measure(swap.remove(nullCipher))
	s.take(s.records())
	s.want(verify.Trusted, "weak_cipher")
	s.quote()
	s.want(verify.Trusted)
}

func TestAWaiverCoversWhatWasSeenUntilItEnds(t *testing.T) {
	s, swap := trustedStation(t, verify.Config{}), volume{"swap", 1}
	s.activate(swap, nullCipher)
	s.quote()
	f := s.want(verify.Untrusted, "weak_cipher")
	s.waive(f, time.Hour)
	s.want(verify.Trusted)
	s.activate(swap, ecbCipher)
	s.quote()
	s.waive(s.want(verify.Untrusted, "weak_cipher"), time.Minute)
	s.want(verify.Trusted)
	s.wantAlerts(f, 2)
	s.pass(time.Minute)
	s.want(verify.Untrusted, "weak_cipher")
	s.wantAlerts(f, 3)
}

func TestAFloodOfFindingsIsBoundedAndHidesNoBreach(t *testing.T) {
	s := trustedStation(t, verify.Config{})
	const devices = 1200 // That is past the budget on anomalies too.
	for i := range devices {
		s.machine.measure(volume{fmt.Sprint("d", i), i + 1}.load(nullCipher))
	}
	s.quote()
	findings := s.verdict().Findings
	if len(findings) > 100 {
		t.Fatalf("%d findings", len(findings))
	}
	for _, f := range findings {
		s.standing.Waivers = append(s.standing.Waivers, verify.Waiver{Finding: f.ID, Evidence: f.Evidence, Until: s.now.Add(time.Hour)})
	}
	s.review()
	s.want(verify.Trusted)
	s.activate(volume{"one more", devices + 1}, nullCipher)
	s.quote()
	s.want(verify.Untrusted, "weak_cipher")
}

func TestOperatorsEndTrust(t *testing.T) {
	s := trustedStation(t, verify.Config{SilentAfter: time.Hour})
	s.useRules("rules: [{name: plain, labels: {env: prod}, devices: root, targets: {type: linear}}]")
	s.want(verify.Trusted)
	s.standing.Labels = map[string]string{"env": "prod"}
	s.reload()
	s.want(verify.Unknown)
	s.review()
	f := s.want(verify.Untrusted, "rule_violated")

	s.standing.RetiredAt = s.now
	s.review()
	s.pass(2 * time.Hour)
	s.want(verify.Unknown)
	s.quote()
	s.want(verify.Unknown, "retired_host_reporting")
	s.standing.RetiredAt = time.Time{}
	s.review()
	s.want(verify.Untrusted, "rule_violated")
	s.wantAlerts(f, 2)

	s.standing = verify.Standing{}
	s.review()
	s.want(verify.Trusted)
	s.standing.UnpinnedAt = s.now
	s.review()
	s.want(verify.Unknown)
}

func TestAListedHostIsExpectedToReport(t *testing.T) {
	s := newStation(t, verify.Config{SilentAfter: time.Hour})
	s.standing.Listed = true
	s.review()
	s.pass(time.Hour)
	s.want(verify.Unknown, "host_silent")
	s.quote()
	s.want(verify.Trusted)
}

func TestFindingsAboutFiles(t *testing.T) {
	// Of these counts, the second is past those with an alert, and the third past those that are kept.
	for _, count := range []int{2, 30, 500} {
		t.Run(fmt.Sprint(count), func(t *testing.T) {
			s := trustedStation(t, verify.Config{})
			var last *verify.Policy
			allow := func(names ...string) {
				p := must(namedFiles{"l": listOf(names...) + listOf("/bin/good")}.parse("allow: l"))
				if last != nil {
					p.Succeed(last)
				}
				last = p
				s.usePolicy(p)
			}
			allow()
			s.want(verify.Unknown)
			s.quote()
			if s.want(verify.Trusted); !slices.Contains(s.verdict().Checked, "files") {
				t.Errorf("checked: %v", s.verdict().Checked)
			}

			var names []string
			run := func() {
				names = append(names, fmt.Sprint("/bin/new", len(names)))
				s.machine.measure(fileEntry(names[len(names)-1]))
			}
			for i := range count {
				if run(); i%7 == 0 {
					s.take(s.records())
				}
			}
			s.take(s.records())
			s.waive(s.want(verify.Untrusted, "file_not_allowed"), time.Hour)
			s.quote()
			s.want(verify.Trusted)
			s.take(verify.Batch{BootID: s.bootID(), FirstRecord: 9999})
			if s.quote(); count > 8 {
				// Evidence that has been merged depends on how the log was cut into batches.
				s.waive(s.verdict().Findings[0], time.Hour)
			}
			s.want(verify.Trusted)

			run()
			s.quote()
			s.want(verify.Untrusted, "file_not_allowed")
			s.standing.Waivers = nil
			allow(names[:count]...)
			s.quote()
			s.want(verify.Untrusted, "file_not_allowed")
			allow(names...)
			if count < 100 {
				s.want(verify.Trusted)
			}
			s.quote()
			s.want(verify.Trusted)

			allow(names[1:]...)
			s.want(verify.Unknown)
			s.quote()
			s.want(verify.Untrusted, "file_not_allowed")
			s.usePolicy(nil)
			s.want(verify.Trusted)
		})
	}
}

func TestALiveMismatchEndsWithAReportThatAgreesOrAReboot(t *testing.T) {
	r, plain := newReporter(t, verify.Config{TrustPlainNonces: true}, cryptTarget), linearTarget(0)
	want := func(trust verify.Trust, findings int) {
		t.Helper()
		if v := r.host.Verdict(); v.Verdict != trust || len(v.Findings) != findings || r.resends != 0 {
			t.Fatalf("after %d resends: %+v", r.resends, v)
		}
	}
	r.report(plain, plain)
	r.send("boot", r.sent+1, nil, r.machine.quote(10))
	want(verify.Unknown, 1)
	r.report(cryptTarget)
	want(verify.Trusted, 0)
	r.report(plain, plain)
	want(verify.Unknown, 1)
	r.machine.reboot()
	r.machine.measure(secretVolume.load(cryptTarget), secretVolume.resume(cryptTarget))
	r.send("next", 1, r.machine.records, r.machine.quote(10))
	want(verify.Trusted, 0)
}
