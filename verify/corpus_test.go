package verify_test

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// honestKinds are the anomalies that a kernel's own quirks may cause.
var honestKinds = []string{"violation", "no_tpm", "weak_bank", "table_incomplete", "dm_payload_missing"}

func wantHonest(t *testing.T, anomalies []verify.Anomaly) {
	t.Helper()
	for _, a := range anomalies {
		if a.Class != "policy" && (!slices.Contains(honestKinds, a.Kind) || a.Severity.AtLeast(verify.High)) {
			t.Errorf("false alarm: %s: %s", a.Kind, a.Message)
		}
	}
}

func TestEveryFormReplaysToTheTPM(t *testing.T) {
	for _, c := range fixture.All(t) {
		for _, form := range c.Forms() {
			t.Run(c.Name+"/"+form, func(t *testing.T) {
				var config verify.FileConfig
				var tpm map[string]map[uint32]string
				if data, err := os.ReadFile(c.Path("pcrs.json")); err == nil {
					config.PCRValues = must(verify.ParsePCRValues(data))
					if err := json.Unmarshal(data, &tpm); err != nil {
						t.Fatal(err)
					}
				}
				report := verifyFile(t, config, c.Read(t, form))
				if report.Records != c.Number(t, "runtime_measurements_count") || report.Violations != c.Number(t, "violations") {
					t.Errorf("%d records and %d violations differ from the kernel's counters", report.Records, report.Violations)
				}
				for bank, want := range tpm {
					for _, index := range []uint32{10, 11} {
						if got, named := report.PCRs[bank][index]; got != want[index] && (named || strings.Trim(want[index], "0") != "") {
							t.Errorf("%s PCR %d is %q, the TPM has %s", bank, index, got, want[index])
						}
					}
				}
				if report.AttestedRecords != 0 || tpm != nil && report.MatchedRecords != report.Records {
					t.Errorf("expected values matched %d records and attested %d", report.MatchedRecords, report.AttestedRecords)
				}
				if noTPM := len(ofKind(report.Anomalies, "no_tpm")) == 1; noTPM != (tpm == nil) {
					t.Errorf("no_tpm raised: %v", noTPM)
				}
				wantHonest(t, report.Anomalies)
			})
		}
	}
}

func TestEveryQuoteAttestsItsPrefix(t *testing.T) {
	for _, c := range fixture.All(t) {
		t.Run(c.Name, func(t *testing.T) {
			parts := inParts(t, c.Log(t), 37)
			for i, q := range c.Quotes(t) {
				key := must(verify.ParseKey(c.Read(t, []string{"ak.tpm2b", "ak.pem"}[i%2])))
				evidence := evidenceOf(t, c, q)
				// Without the value of PCR 10, each prefix has to be hashed.
				bare := evidence
				bare.PCRValues = slices.DeleteFunc(slices.Clone(bare.PCRValues), func(v verify.PCRValue) bool { return v.Index >= 10 })
				for _, report := range []*verify.Report{
					verifyFile(t, verify.FileConfig{Key: key, Evidence: evidence}, c.Read(t, "ascii_runtime_measurements")),
					verifyFile(t, verify.FileConfig{Key: key, Evidence: evidence}, parts...),
					verifyFile(t, verify.FileConfig{Key: key, Evidence: bare}, c.Log(t)),
					verifyFile(t, verify.FileConfig{Key: key, Evidence: bare}, parts...),
				} {
					if report.AttestedRecords != q.Records {
						t.Errorf("%s attests %d records, want %d", q.Message, report.AttestedRecords, q.Records)
					}
					wantHonest(t, report.Anomalies)
				}
			}
		})
	}
}

func TestQuotesSentAfterTheirBatch(t *testing.T) {
	for _, c := range fixture.All(t) {
		if len(c.Quotes(t)) == 0 {
			continue
		}
		t.Run(c.Name, func(t *testing.T) {
			records := split(t, c.Log(t))
			s := newSender(t, verify.Config{}, keyOf(t, c))
			s.send("boot", 1, records, verify.Evidence{})
			s.wantStatus(verify.Pending, 0)
			for _, q := range c.Quotes(t) {
				s.send("boot", len(records)+1, nil, evidenceOf(t, c, q))
				want := verify.Pending
				if q.Records == uint64(len(records)) {
					want = verify.Attested
				}
				s.wantStatus(want, int(q.Records))
			}
			for _, q := range c.Quotes(t) {
				s.send("boot", 1, records[:q.Records], evidenceOf(t, c, q))
			}
			s.wantStatus(verify.Attested, len(records))
			wantHonest(t, s.anomalies)
		})
	}
}

func TestWeakBank(t *testing.T) {
	for name, want := range map[string]int{"padded-banks-6.1": 1, "template-ima-6.1": 1, "four-banks-6.1": 0, "lifecycle-6.12": 0} {
		c := fixture.Named(name)
		report := verifyFile(t, verify.FileConfig{Key: keyOf(t, c), Evidence: finalEvidence(t, c)}, c.Log(t))
		if got := len(ofKind(report.Anomalies, "weak_bank")); got != want {
			t.Errorf("%s: %d weak_bank anomalies, want %d", name, got, want)
		}
	}
}

func TestBootAggregateIsComparedWithTheQuotedPCRs(t *testing.T) {
	m := newMachine()
	evidence := m.quote(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: evidence}, join(m.records))
	if len(ofKind(report.Anomalies, "boot_aggregate_mismatch")) != 1 || report.AttestedRecords != 1 {
		t.Errorf("%d records attested, anomalies %+v", report.AttestedRecords, report.Anomalies)
	}
}

func TestQuoteWithoutItsOtherValuesIsNoTampering(t *testing.T) {
	c := fixture.Named("uefi-6.12")
	evidence := finalEvidence(t, c)
	evidence.PCRValues = nil
	report := verifyFile(t, verify.FileConfig{Key: keyOf(t, c), Evidence: evidence}, c.Log(t))
	wantSerious(t, report.Anomalies, "unattested")
}

func TestExcerptIsNoTampering(t *testing.T) {
	c := fixture.Named("lifecycle-6.12")
	excerpt := join(split(t, c.Log(t))[10:])
	report := verifyFile(t, verify.FileConfig{}, excerpt)
	wantSerious(t, report.Anomalies)
	if len(ofKind(report.Anomalies, "log_gap")) != 1 || len(ofKind(report.Anomalies, "unknown_table")) != 1 {
		t.Errorf("anomalies are %+v", report.Anomalies)
	}
	report = verifyFile(t, verify.FileConfig{Key: keyOf(t, c), Evidence: finalEvidence(t, c)}, excerpt)
	wantSerious(t, report.Anomalies, "log_gap")
}

// The device "flip" went back, with no record, to the table of records 111 and 112.
func TestNoDeviceOfAnExcerptIsCertain(t *testing.T) {
	excerpt := join(split(t, fixture.Named("lifecycle-6.12").Log(t))[112:])
	for _, d := range verifyFile(t, verify.FileConfig{}, excerpt).Devices {
		if d.Certain {
			t.Errorf("%s is called certain", d.Name)
		}
	}
}

func TestOldKernelWithoutATPM(t *testing.T) {
	zeros := strings.Repeat("0", 40)
	report := verifyFile(t, verify.FileConfig{}, []byte("10 "+zeros+" ima "+zeros+" boot_aggregate\n"))
	if len(withoutNoDevices(report.Anomalies)) != 1 || report.Anomalies[0].Kind != "no_tpm" || report.Violations != 1 {
		t.Errorf("%d violations, and anomalies %+v", report.Violations, report.Anomalies)
	}
}

func TestWrongExpectedValues(t *testing.T) {
	other := must(verify.ParsePCRValues(fixture.Named("lifecycle-6.1").Read(t, "pcrs.json")))
	report := verifyFile(t, verify.FileConfig{Evidence: verify.Evidence{PCRValues: other}}, fixture.Named("lifecycle-6.12").Log(t))
	wantSerious(t, report.Anomalies, "pcr_mismatch")
}
