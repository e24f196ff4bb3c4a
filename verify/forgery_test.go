package verify_test

import (
	"bytes"
	"crypto"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// A scene is what a verifier is given.
type scene struct {
	records  [][]byte
	key      *verify.Key
	evidence verify.Evidence
}

func sceneOf(t testing.TB, name string) scene {
	t.Helper()
	c := fixture.Named(name)
	return scene{split(t, c.Log(t)), keyOf(t, c), finalEvidence(t, c)}
}

// edit changes the record of that number.
func (s *scene) edit(number int, change func(*entry)) {
	e := parseEntry(s.records[number-1])
	change(&e)
	s.records[number-1] = e.bytes()
}

func (s *scene) insert(after int, entries ...entry) {
	s.records = slices.Insert(s.records, after, recordsOf(entries...)...)
}

// A verdict is what a file or a stream made of a scene.
type verdict struct {
	attested  uint64
	devices   []string
	events    []string
	anomalies []verify.Anomaly
}

func (s *scene) asFile(t testing.TB) verdict {
	t.Helper()
	report := verifyFile(t, verify.FileConfig{Key: s.key, Evidence: s.evidence}, join(s.records))
	return verdict{attested: report.AttestedRecords, devices: attestedDevices(report), anomalies: report.Anomalies}
}

func (s *scene) asStream(t testing.TB) verdict {
	t.Helper()
	const size = 7
	host := newSender(t, verify.Config{}, s.key)
	for at := 0; at < len(s.records); at += size {
		host.send("boot", at+1, s.records[at:min(at+size, len(s.records))], verify.Evidence{})
	}
	host.send("boot", len(s.records)+1, nil, s.evidence)
	return verdict{host.host.Status().AttestedRecords, host.devices(), host.attestedEvents(), host.anomalies}
}

func subset(part, whole []string) bool {
	return !slices.ContainsFunc(part, func(item string) bool { return !slices.Contains(whole, item) })
}

func TestForgeries(t *testing.T) {
	const all = 151
	// The capture ends with this device active; the forgeries try to change it.
	victim, planted := volume{"tenant2", 0}, linearTarget(666)
	forged := func(pcr uint32) []entry { return []entry{victim.load(planted).in(pcr), victim.resume(planted).in(pcr)} }
	relabel := func(template string) func(*scene) {
		return func(s *scene) { s.edit(106, func(e *entry) { e.template = template }) }
	}
	retarget := func(e *entry) { e.data = bytes.Replace(e.data, []byte("start=128"), []byte("start=666"), 1) }
	stranger := sceneOf(t, "lifecycle-6.1")

	for name, test := range map[string]struct {
		forge    func(*scene)
		want     string
		record   uint64
		attested uint64
		// intact: the attested devices must be exactly the honest ones.
		intact bool
	}{
		"edited byte":              {forge: func(s *scene) { s.edit(106, retarget) }, want: "template_digest_mismatch", record: 106},
		"edited with its template": {forge: func(s *scene) { s.edit(106, func(e *entry) { retarget(e); *e = e.sealed() }) }, want: "event_digest_mismatch", record: 106},
		"replaced with all digests": {
			forge: func(s *scene) { s.records[105] = victim.load(planted).bytes() }, want: "pcr_mismatch",
		},
		"relabelled ima-sig":   {forge: relabel("ima-sig"), want: "template_relabelled", record: 106, attested: all, intact: true},
		"relabelled ima-ng":    {forge: relabel("ima-ng"), want: "template_relabelled", record: 106, attested: all, intact: true},
		"relabelled custom":    {forge: relabel("d-ng|n-ng|sig"), want: "template_relabelled", record: 106, attested: all, intact: true},
		"relabelled unknown":   {forge: relabel("ima-future"), attested: all, intact: true},
		"added in PCR 12":      {forge: func(s *scene) { s.insert(120, forged(12)...) }, want: "unattested", attested: all, intact: true},
		"added in PCR 16":      {forge: func(s *scene) { s.insert(120, forged(16)...) }, want: "unattested", attested: all, intact: true},
		"appended in PCR 23":   {forge: func(s *scene) { s.insert(all, forged(23)...) }, attested: all, intact: true},
		"appended after quote": {forge: func(s *scene) { s.insert(all, forged(10)...) }, attested: all},
		"moved to PCR 12":      {forge: func(s *scene) { s.edit(105, func(e *entry) { e.pcr = 12 }) }, want: "pcr_mismatch"},
		"turned into a violation": {
			forge: func(s *scene) { s.edit(1, func(e *entry) { clear(e.digest) }) }, want: "log_gap",
		},
		"dropped":         {forge: func(s *scene) { s.records = slices.Delete(s.records, 104, 105) }, want: "pcr_mismatch"},
		"dropped last":    {forge: func(s *scene) { s.records = s.records[:all-1] }, want: "pcr_mismatch"},
		"swapped":         {forge: func(s *scene) { s.records[110], s.records[112] = s.records[112], s.records[110] }, want: "pcr_mismatch"},
		"repeated":        {forge: func(s *scene) { s.records = slices.Insert(s.records, 114, s.records[110], s.records[111]) }, want: "pcr_mismatch"},
		"another key":     {forge: func(s *scene) { s.key = stranger.key }, want: "quote_invalid"},
		"another quote":   {forge: func(s *scene) { s.evidence = stranger.evidence }, want: "quote_invalid"},
		"another of both": {forge: func(s *scene) { s.key, s.evidence = stranger.key, stranger.evidence }, want: "pcr_mismatch"},
		"another nonce":   {forge: func(s *scene) { s.evidence.Nonce = stranger.evidence.Nonce }, want: "quote_invalid"},
		"edited quote":    {forge: func(s *scene) { s.evidence.Quote[len(s.evidence.Quote)-1] ^= 1 }, want: "quote_invalid"},
		"signature cut":   {forge: func(s *scene) { s.evidence.Signature = s.evidence.Signature[:20] }, want: "quote_invalid"},
		"values for PCR 10": {
			// The values sent along are the TPM's own, and must not stand in for the replay.
			forge: func(s *scene) { s.records = s.records[:100] }, want: "pcr_mismatch",
		},
	} {
		for form, judge := range map[string]func(*scene, testing.TB) verdict{"file": (*scene).asFile, "stream": (*scene).asStream} {
			t.Run(name+"/"+form, func(t *testing.T) {
				s := sceneOf(t, "lifecycle-6.12")
				honest := judge(&s, t)
				test.forge(&s)
				got := judge(&s, t)
				wantSerious(t, got.anomalies, strings.Fields(test.want)...)
				if found := ofKind(got.anomalies, test.want); test.record != 0 && len(found) > 0 && found[0].Record != test.record {
					t.Errorf("it names record %d, want %d", found[0].Record, test.record)
				}
				if got.attested != test.attested {
					t.Errorf("%d records are attested, want %d", got.attested, test.attested)
				}
				if !subset(got.devices, honest.devices) || !subset(got.events, honest.events) || test.intact && !slices.Equal(got.devices, honest.devices) {
					t.Errorf("attested devices are %v, want %v", got.devices, honest.devices)
				}
			})
		}
	}
}

// Whatever is done to a log, nothing is attested that the kernel did not write.
func TestRandomEditsAttestNothingFalse(t *testing.T) {
	original := sceneOf(t, "template-modsig-6.12")
	honest := original.asStream(t)
	rapid.Check(t, func(r *rapid.T) {
		s := original
		s.records = slices.Clone(s.records)
		for range rapid.IntRange(1, 3).Draw(r, "edits") {
			at := rapid.IntRange(1, len(s.records)).Draw(r, "record")
			switch rapid.IntRange(0, 5).Draw(r, "edit") {
			case 0:
				s.records = slices.Delete(s.records, at-1, at)
			case 1:
				pcr := rapid.SampledFrom([]uint32{0, 10, 11, 16}).Draw(r, "pcr")
				s.insert(at, volume{"planted", 0}.load(cryptTarget).in(pcr))
			case 2:
				s.edit(at, func(e *entry) {
					e.template = rapid.SampledFrom([]string{"ima-buf", "ima-sig", "buf", "x"}).Draw(r, "template")
				})
			case 3:
				s.edit(at, func(e *entry) { e.data[len(e.data)-1] ^= 1; *e = e.sealed() })
			case 4:
				s.edit(at, func(e *entry) { clear(e.digest) })
			default:
				s.edit(at, func(e *entry) { e.pcr = 11 })
			}
		}
		for _, got := range []verdict{s.asFile(t), s.asStream(t)} {
			if !subset(got.devices, honest.devices) || !subset(got.events, honest.events) {
				r.Fatalf("attested devices %v and events %q", got.devices, got.events)
			}
			if got.attested != honest.attested && len(serious(got.anomalies)) == 0 {
				r.Fatalf("%d records attested with no alarm", got.attested)
			}
		}
	})
}

func bothForms(t *testing.T, s *scene, check func(t *testing.T, got verdict)) {
	t.Helper()
	t.Run("file", func(t *testing.T) { check(t, s.asFile(t)) })
	t.Run("stream", func(t *testing.T) { check(t, s.asStream(t)) })
}

func TestEventInsideAViolation(t *testing.T) {
	s := sceneOf(t, "template-modsig-6.12")
	honest := s.asStream(t)
	at := slices.IndexFunc(s.records, func(record []byte) bool { return bytes.Equal(record[4:24], make([]byte, 20)) })
	s.edit(at+1, func(e *entry) {
		*e = volume{"planted", 9}.load(cryptTarget)
		clear(e.digest)
	})
	bothForms(t, &s, func(t *testing.T, got verdict) {
		wantSerious(t, got.anomalies, "template_relabelled")
		if got.attested != honest.attested || !slices.Equal(got.devices, honest.devices) || !subset(got.events, honest.events) {
			t.Errorf("the violation changed the verdict: %+v", got)
		}
	})
}

func TestEventRelabelledAsLegacy(t *testing.T) {
	// A legacy record hashes 276 bytes, so only an event of that size can pose as one.
	const legacySize = 276
	v := volume{"x", 0}
	v.name += strings.Repeat("x", legacySize-len(v.load(linearTarget(0)).data))
	m := newMachine()
	load := v.load(linearTarget(0))
	m.measure(load, v.resume(linearTarget(0)))
	m.records[1] = slices.Concat(binary.LittleEndian.AppendUint32(nil, 10), load.digest, field([]byte("ima")), load.data[:20], field(load.data[20:]))
	bothForms(t, &scene{m.records, m.key(), m.quote(10)}, func(t *testing.T, got verdict) {
		wantSerious(t, got.anomalies, "template_relabelled")
		if want := deviceText(v.name, 0, true, true, v.hash(linearTarget(0))); !slices.Equal(got.devices, []string{want}) {
			t.Errorf("attested devices are %v", got.devices)
		}
	})
}

func TestEditedRecordUnderAWeakBank(t *testing.T) {
	// A SHA-1 bank is extended with the logged digest, so it still matches the quote.
	m := fixture.Named("padded-banks-6.1")
	s := sceneOf(t, m.Name)
	s.edit(2, func(e *entry) { e.data[len(e.data)-2] ^= 1 })
	bothForms(t, &s, func(t *testing.T, got verdict) {
		wantSerious(t, got.anomalies, "template_digest_mismatch")
		if got.attested != 0 {
			t.Errorf("%d records are attested", got.attested)
		}
	})
}

func TestQuoteWithoutPCR10(t *testing.T) {
	m, v := newMachine(), volume{"planted", 0}
	m.measure(v.load(cryptTarget).in(11), v.resume(cryptTarget).in(11))
	bothForms(t, &scene{m.records, m.key(), m.quote(11)}, func(t *testing.T, got verdict) {
		wantSerious(t, got.anomalies, "unattested")
		if got.attested != 0 || len(got.devices) != 0 {
			t.Errorf("verdict is %+v", got)
		}
	})
}

func TestQuotedResettablePCR(t *testing.T) {
	m, v := newMachine(), volume{"planted", 0}
	m.measure(v.load(cryptTarget).in(16), v.resume(cryptTarget).in(16))
	bothForms(t, &scene{m.records, m.key(), m.quote(10, 16)}, func(t *testing.T, got verdict) {
		wantSerious(t, got.anomalies, "unattested")
		if got.attested != 1 || len(got.devices) != 0 {
			t.Errorf("verdict is %+v", got)
		}
	})
}

func TestValuesOfTheWrongLength(t *testing.T) {
	// With PCR 11 a byte short and PCR 9 a byte long, PCR 10 would be read from another place.
	s := sceneOf(t, "tcb-mixed-6.12")
	for i, value := range s.evidence.PCRValues {
		if value.Bank == crypto.SHA256 && value.Index == 8 {
			next := &s.evidence.PCRValues[i+1]
			s.evidence.PCRValues[i].Value, next.Value = append(value.Value, next.Value[0]), next.Value[1:]
		}
		if value.Bank == crypto.SHA256 && value.Index == 0 {
			next := &s.evidence.PCRValues[i+1]
			s.evidence.PCRValues[i].Value, next.Value = append(value.Value, next.Value...), nil
		}
	}
	if _, err := verify.ParsePCRValues([]byte(s.evidence.PCRValues.String())); err == nil {
		t.Error("the header was accepted")
	}
	if got := s.asFile(t); got.attested != 0 || len(serious(got.anomalies)) != 1 {
		t.Errorf("%d records attested, anomalies %v", got.attested, serious(got.anomalies))
	}
}

func TestNameThatImitatesSeparators(t *testing.T) {
	root := volume{"root", 0}
	imitator := volume{`root\,uuid\=\,major\=253\,minor\=0\,minor_count\=1\,num_targets\=1\;`, 1}
	m := newMachine()
	m.measure(root.load(cryptTarget), root.resume(cryptTarget), imitator.load(linearTarget(0)), imitator.resume(linearTarget(0)))
	bothForms(t, &scene{m.records, m.key(), m.quote(10)}, func(t *testing.T, got verdict) {
		if len(got.anomalies) != 0 || len(got.devices) != 2 || !slices.Contains(got.devices, deviceText("root", 0, true, true, root.hash(cryptTarget))) {
			t.Errorf("verdict is %+v", got)
		}
	})
}

func TestOldBootUnderANewID(t *testing.T) {
	first, second := sceneOf(t, "reboot-first-6.12"), sceneOf(t, "reboot-second-6.12")
	for name, replayed := range map[string]scene{"earlier boot": first, "same boot": second} {
		t.Run(name, func(t *testing.T) {
			s := newSender(t, verify.Config{}, first.key)
			s.send("first", 1, first.records, first.evidence)
			s.send("second", 1, second.records, second.evidence)
			// Under its own id it is only a repeat.
			s.send("first", 1, first.records, first.evidence)
			wantSerious(t, s.anomalies)

			marks := len(s.watermarks)
			s.send("third", 1, replayed.records, replayed.evidence)
			s.send("third", 1, replayed.records, replayed.evidence)
			wantSerious(t, s.anomalies, "tpm_clock_regressed")
			if got := s.host.Status(); got.BootID != "second" || len(s.watermarks) != marks {
				t.Errorf("status is %+v", got)
			}
		})
	}
}

func TestUnattestedEventsLeaveAttestedState(t *testing.T) {
	honest, victim := sceneOf(t, "lifecycle-6.12"), volume{"tenant2", 0}
	for name, attack := range map[string]func(*sender){
		"new boot ids": func(s *sender) {
			for _, boot := range strings.Split("abcdefghijklmnopqrstuvwxyz0123456789ABCDEF", "") {
				s.send(boot, 1, honest.records[:1], verify.Evidence{})
			}
		},
		"removal":    func(s *sender) { s.send("boot", 152, recordsOf(victim.remove(cryptTarget)), verify.Evidence{}) },
		"fake kexec": func(s *sender) { s.send("boot", 152, honest.records[:1], verify.Evidence{}) },
		"rollback to an earlier quote": func(s *sender) {
			c := fixture.Named("lifecycle-6.12")
			early := c.Quotes(t)[0]
			s.send("boot", 500, nil, verify.Evidence{})
			s.send("boot", 1, honest.records[:early.Records], evidenceOf(t, c, early))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSender(t, verify.Config{}, honest.key)
			s.send("boot", 1, honest.records, honest.evidence)
			before := s.devices()
			attack(s)
			s.wantStatus(verify.Pending, 151)
			if after := s.devices(); len(before) == 0 || !slices.Equal(after, before) {
				t.Errorf("attested devices went from %v to %v", before, after)
			}
		})
	}
}
