//go:build unix

package faults_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

const (
	lenientPolicy = "version: 1\n"
	// No simulated host's root is encrypted.
	strictPolicy = lenientPolicy + "rules: [{name: " + strictRule + ", hosts: " + strictHosts + "*, devices: root, targets: {type: crypt}}]\n"
	strictRule   = "sealed"
	strictHosts  = "steady-00"
)

// A change is a new policy or a waiver. Both runs make it between the same two rounds.
type change struct {
	policy string
	waiver waiver
}

type waiver struct {
	host, finding, evidence string
	given                   time.Time
	lasts                   time.Duration
}

func (r *rig) writePolicy(text string) {
	check(r.t, os.WriteFile(r.policyFile+".new", []byte(text), 0o600))
	check(r.t, os.Rename(r.policyFile+".new", r.policyFile))
}

// apply makes a change when all is committed, and waits until every host that it concerns has been judged under it.
func (r *rig) apply(c change, meanwhile func()) {
	r.t.Helper()
	r.catchUp()
	bases := "SELECT host, basis FROM verdict_rows FINAL"
	if c.policy == "" {
		bases += " WHERE host = '" + c.waiver.host + "'"
	}
	before := r.query(bases)
	if w := c.waiver; c.policy == "" {
		r.query(fmt.Sprintf("INSERT INTO action_rows (host, time, action, person, finding, evidence, milliseconds) "+
			"SELECT '%s', fromUnixTimestamp64Milli(%d), 'waive', 'rig', '%s', '%s', %d", w.host, w.given.UnixMilli(), w.finding, w.evidence, w.lasts.Milliseconds()))
	} else {
		r.writePolicy(c.policy)
	}
	meanwhile()
	r.await("the hosts to be judged again", func() bool {
		time.Sleep(100 * time.Millisecond)
		stored := r.query(bases + " ORDER BY host")
		return !slices.ContainsFunc(stored, func(row string) bool { return slices.Contains(before, row) }) &&
			len(r.query("SELECT host FROM host_rows FINAL WHERE (host, verdict_digest) NOT IN (SELECT host, digest FROM verdict_rows FINAL)")) == 0
	})
}

// change kills every processor at about the time when it takes the change up.
func (s *storm) change(c change) {
	s.load.changes[len(s.load.rounds)] = append(s.load.changes[len(s.load.rounds)], c)
	s.apply(c, func() {
		s.pause(1500 * time.Millisecond)
		for _, p := range s.running {
			p.kill()
		}
		s.running = nil
		s.startOne()
	})
	s.round()
}

func (s *storm) changePolicy() {
	if s.load.strict = !s.load.strict; s.load.strict {
		s.change(change{policy: strictPolicy})
	} else {
		s.change(change{policy: lenientPolicy})
	}
}

func (s *storm) waiveOne() waiver {
	for range 20 {
		s.catchUp()
		if open := s.query("SELECT host, id, evidence FROM findings WHERE state = 'open' AND attested AND class = 'policy'"); len(open) > 0 {
			fields := strings.Fields(strings.ReplaceAll(open[s.random.IntN(len(open))], `"`, ""))
			w := waiver{fields[0], fields[1], fields[2], time.Now().Add(-time.Minute), 24 * time.Hour}
			s.change(change{waiver: w})
			return w
		}
		s.round()
	}
	s.t.Fatal("no host has a breach to waive")
	return waiver{}
}

// endWaiver replaces a waiver with one that has ended, at a time that is the same in both runs.
func (s *storm) endWaiver() {
	w := s.waiveOne()
	w.given, w.lasts = w.given.Add(time.Millisecond), time.Millisecond
	s.change(change{waiver: w})
}

// columnsToCompare says how to read the views that hold a processor's own clock. That dates the findings
// of a new rule, and all of verdict_history, which is what readers were told on the way.
var columnsToCompare = map[string]string{
	`"anomalies"`:       "* REPLACE (if(details['rule'] = '" + strictRule + "', NULL, time) AS time)",
	`"findings"`:        undatedFindings,
	`"finding_history"`: undatedFindings,
	`"verdicts"`:        `* REPLACE (if(findings LIKE '%"` + strictRule + `"%', replaceRegexpAll(findings, '"opened":"[^"]+"', ''), findings) AS findings)`,
	`"verdict_history"`: "DISTINCT host",
}

const undatedFindings = "DISTINCT * REPLACE (if(rule = '" + strictRule + "', NULL, opened) AS opened, if(rule = '" + strictRule + "', NULL, resolved) AS resolved)"

// awaitPublished waits until the last word on the topic of verdicts is what the view says.
func (r *rig) awaitPublished() {
	r.t.Helper()
	var got, want []string
	defer func() { expectRows(r.t, "the topic of verdicts beside the view", got, want) }()
	r.await("the verdicts to be published", func() bool {
		last := map[string]string{}
		for _, record := range r.readTopic(ingest.TopicVerdicts) {
			var v verify.Verdict
			check(r.t, json.Unmarshal(record.Value, &v))
			var findings string
			for _, f := range v.Findings {
				findings += f.ID + string(f.State)
			}
			last[v.Host] = fmt.Sprintf("%q %q %q %q", v.Host, v.BootID, v.Verdict, findings)
		}
		got = slices.Sorted(maps.Values(last))
		want = r.query(`SELECT host, boot_id, verdict,
			arrayStringConcat(arrayMap(f -> JSONExtractString(f, 'id') || JSONExtractString(f, 'state'), JSONExtractArrayRaw(findings))) FROM verdicts`)
		return slices.Equal(got, want)
	})
}

// checkVerdicts holds the verdicts of the hosts that quote every message to what the simulator did.
func (r *rig) checkVerdicts(load *workload) {
	var want []string
	for _, host := range load.honest {
		verdict := verify.Trusted
		if load.strict && strings.HasPrefix(host.ID, strictHosts) {
			verdict = verify.Untrusted
		}
		if strings.HasPrefix(host.ID, "steady-") || strings.HasPrefix(host.ID, "ascii-") {
			want = append(want, fmt.Sprintf("%q %q", host.ID, verdict))
		}
	}
	slices.Sort(want)
	expectRows(r.t, "verdicts", r.query("SELECT host, verdict FROM verdicts WHERE match(host, '^(steady|ascii)-')"), want)
}
