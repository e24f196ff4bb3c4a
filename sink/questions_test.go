package sink

import (
	"strconv"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify"
)

func TestUnencryptedFollowsStacks(t *testing.T) {
	d := newDatabase(t)
	a, b := origin("a", 1), origin("b", 1)
	aes := crypt("aes-xts-plain64")
	incomplete, uncertain, removed := device(a, 9, 1, "incomplete", aes), device(a, 12, 1, "uncertain-crypt", aes), device(a, 14, 1, "removed")
	incomplete.Complete, uncertain.Certain, removed.Present = false, false, false
	for _, state := range []*verify.DeviceState{
		device(a, 0, 1, "crypt", aes),
		device(a, 1, 1, "on-crypt", linear("253:0")),
		device(a, 2, 1, "two-up", linear("253:1"), aes),
		device(a, 3, 1, "plain", linear("8:0")),
		device(a, 4, 1, "half", target("striped", "stripe_0_device_name=253:0", "stripe_1_device_name=253:3")),
		device(a, 5, 1, "null", crypt("cipher_null-ecb")),
		device(a, 6, 1, "on-null", linear("253:5")),
		device(a, 7, 1, "raid", target("raid")),
		device(a, 8, 1, "loop", linear("253:8")),
		incomplete,
		device(a, 10, 9, "unattested-crypt", aes),
		device(a, 11, 1, "on-unattested", linear("253:10")),
		uncertain,
		device(a, 13, 1, "on-uncertain", linear("253:12")),
		removed,
		device(a, 15, 1, "three-up", linear("253:2")),
		device(a, 16, 1, "two-over-uncertain", linear("253:13")),
		device(b, 1, 1, "on-another-hosts-crypt", linear("253:0")),
	} {
		d.Device(state)
	}
	d.attest(a, 10, 1)
	d.hosts.Append(status(a, 1), nil)
	d.hosts.Append(status(b, 1), nil)
	d.flush()
	q, _ := FindQuestion("unencrypted")
	d.expect("half missing true | incomplete unknown true | loop missing true | null missing true | on-null missing true | "+
		"on-unattested unproven true | on-uncertain unproven true | plain missing true | raid unknown true | "+
		"two-over-uncertain unproven true | on-another-hosts-crypt missing false",
		"SELECT name, encryption, attested FROM ("+q.SQL+")", "host=", "limit=100")
	d.expect(`b on-another-hosts-crypt 253:1 ["linear"] ["253:0"] missing false true`, "unencrypted", "host=b")
}

func TestFleetQuestions(t *testing.T) {
	d := newDatabase(t)
	now := time.Now()
	for i, digest := range []string{"aa", "aa", "aa", "aa", "aa", "bb"} {
		o := origin("h"+strconv.Itoa(i), 1)
		o.Time = now.Add(-time.Duration(i) * 45 * time.Minute)
		verity := target("verity", "root_digest="+digest)
		root, s := device(o, 0, 1, "root", linear("7:0"), verity, verity), status(o, 1)
		root.Certain = i != 1
		if i == 0 {
			s.Status = verify.Pending
		} else {
			d.attest(o, 10, 2)
		}
		d.Device(root)
		d.Device(device(o, 1, 1, "data", crypt("aes-xts-plain64"), linear("7:0"), crypt("aes-xts-plain64")))
		d.Event(load(o, 1, 10, "root"))
		d.Measurement(&verify.Measurement{Origin: o, Record: 2, PCR: 10, Content: &decode.Content{Name: []byte("/bin/x"), Digest: []byte{0xab, byte(i)}}})
		d.Anomaly(&verify.Anomaly{ID: "x", Host: o.Host, Time: o.Time, Severity: []verify.Severity{verify.Info, verify.High}[i%2]})
		d.hosts.Append(s, nil)
	}
	d.flush()
	d.expect("root aa 5 4 3 false h0 | root bb 1 1 1 true h5", "root-digests")
	d.expect("h5 root bb 1 aa 5 true true", "digest-outliers")
	d.expect("", "digest-outliers", "ratio=0.1")
	d.expect("aes-xts-plain64 64 6 6 5 5 h0", "ciphers")
	d.expect("aes-xts-plain64 64 1 1 0 0 h0", "ciphers", "host=h0")

	for _, c := range []struct {
		column int
		want   string
		ask    []string
	}{
		{0, "h0", []string{"not_attested"}},
		{1, "h0h1", []string{"changes"}},
		{1, "h0h1h2", []string{"changes", "minutes=100"}},
		{1, "h0", []string{"changes", "limit=1"}},
		{0, "h3", []string{"ran-hash", "hash=sha256:AB03"}},
		{0, "h4", []string{"ran-hash", "hash=ab04"}},
		{1, "h1h3h5", []string{"recent-anomalies", "severity=high"}},
		{1, "h2", []string{"recent-anomalies", "host=h2"}},
	} {
		got := ""
		for _, row := range d.rows(c.ask[0], c.ask[1:]...) {
			got += row[c.column]
		}
		if got != c.want {
			t.Errorf("%q gives hosts %s, want %s", c.ask, got, c.want)
		}
	}

	for want, args := range map[string][]string{
		"one of the questions":  {"cyphers"},
		`no parameter "hots"`:   {"ciphers", "hots=a"},
		"needs name=VALUE":      {"device-history", "host=a"},
		"parameter 'minutes'":   {"changes", "minutes=1 OR 1"},
		"Unknown element 'bad'": {"recent-anomalies", "severity=bad"},
	} {
		_, err := ask(t.Context(), d.config, args[0], args[1:]...)
		wantError(t, err, want)
	}
}
