package sink

import (
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func TestFileFailures(t *testing.T) {
	d := newDatabase(t)
	fail := func(o verify.Origin, record uint64, name, rule, kind, reason string) {
		d.FileFailure(&verify.FileFailure{
			Origin: o, Record: record, PCR: 10, Rule: rule, Kind: kind, Reason: reason, Cleared: reason == "",
			Name: []byte(name), Algorithm: []byte("sha256"), Digest: []byte(name),
		})
	}
	const unknown = "file_not_allowed"
	a, b, past := origin("a", 1), origin("b", 2), origin("c", 3)
	later, resent := a, b
	later.Time = a.Time.Add(time.Minute)
	resent.Generation, resent.Stream, resent.Branch = 2, 4, 4
	for range 2 {
		fail(a, 2, "x", "r", unknown, "not_listed")
		fail(a, 2, "x", "q", "file_denied", "denied")
		fail(a, 3, "y", "r", unknown, "not_listed")
		fail(later, 3, "y", "r", unknown, "")
		fail(a, 4, "v", "r", unknown, "violation")
		fail(a, 9, "z", "r", unknown, "unsigned")
		fail(b, 2, "x", "r", unknown, "not_listed")
		fail(resent, 2, "x", "r", unknown, "not_listed")
		fail(past, 2, "x", "r", unknown, "not_listed")
		d.attest(a, 10, 5)
		d.attest(resent, 10, 5)
		for _, o := range []verify.Origin{a, resent, origin("c", 5)} {
			d.hosts.Append(status(o, 1), nil)
		}
		d.flush()
	}
	d.expect("a 2 78 denied q true false true | a 3 79 not_listed r true true false | a 4 76 violation r false false true | "+
		"a 9 7a unsigned r false false true | b 2 78 not_listed r true false true | c 2 78 not_listed r false false false",
		"SELECT host, record, digest, reason, rule, attested, cleared, current FROM file_failures ORDER BY host, record")
	var answer string
	for _, row := range d.rows("unknown-files") {
		answer += row[0] + " " + row[1] + " " + row[2] + ";"
	}
	if answer != "3 2 x;1 1 z;" {
		t.Errorf("unknown-files gives %s", answer)
	}
}
