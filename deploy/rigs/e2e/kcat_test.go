//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
)

// kcat produces each host's messages in order, with one run of kcat a message.
func (s *site) kcat(t *testing.T, messages []message, flags ...string) {
	t.Helper()
	program, dir := fixture.Tool(t, "kcat"), t.TempDir()
	byHost := map[string][]message{}
	for _, m := range messages {
		byHost[m.host] = append(byHost[m.host], m)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	var producers sync.WaitGroup
	slots := make(chan struct{}, 12)
	for _, own := range byHost {
		slots <- struct{}{}
		producers.Go(func() {
			defer func() { <-slots }()
			for _, m := range own {
				command := exec.CommandContext(ctx, program, append([]string{"-P", "-b", s.broker.Brokers, "-t", logsTopic}, flags...)...)
				for name, value := range m.headers {
					command.Args = append(command.Args, "-H", name+"="+value)
				}
				if len(m.value) == 0 {
					// kcat skips an empty file, but sends a line that holds only a key.
					command.Args, command.Stdin = append(command.Args, "-K:"), strings.NewReader(m.host+":\n")
				} else {
					file := must(os.CreateTemp(dir, ""))
					must(file.Write(m.value))
					must(0, file.Close())
					command.Args = append(command.Args, "-k", m.host, file.Name())
				}
				if output, err := command.CombinedOutput(); err != nil {
					t.Errorf("kcat for %s: %v\n%s", m.host, err, output)
					return
				}
			}
		})
	}
	producers.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

var dmEventName = regexp.MustCompile(`^\d+ \w+ \S+ \S+ (dm_[a-z_]+)\s`)

// events lists the capture's dm events as its ASCII log shows them.
func (c capture) events() (events []string) {
	for i, line := range c.ascii {
		if match := dmEventName.FindSubmatch(line); match != nil {
			events = append(events, fmt.Sprintf("(%d,'%s',true,true)", i+1, match[1]))
		}
	}
	slices.Sort(events)
	return events
}

// untidy cuts a log at odd places, and repeats and overlaps the pieces.
func (c capture) untidy(host string, records [][]byte, bareQuote bool) []message {
	end := len(records)
	early, late := end/3|1, end*2/3|1
	first, last := c.cut(host, records, 0, 1), c.cut(host, records, late, end)
	messages := []message{first, c.cut(host, records, 1, early), c.cut(host, records, early-1, late), first}
	if bareQuote {
		return append(messages, last, c.cut(host, records, end, end).with(c.lastQuote()))
	}
	return append(messages, last.with(c.lastQuote()), last.with(c.lastQuote()))
}

func capturesThroughKcat(t *testing.T, s *site) {
	formats := []string{"zstd", "plain", "gzip", "s2", "snappy"}
	captureOf := map[string]capture{}
	var messages []message
	// 2, 3 and 5 share no factor, so the corpus takes every form, format and kind of quote together.
	for i, c := range quotedCaptures(t) {
		form, records, format := "binary", c.binary, formats[i%5]
		if i%2 == 1 {
			form, records = "ascii", c.ascii
		}
		host := strings.Join([]string{"kcat", c.Name, form, format}, "-")
		captureOf[host] = c
		s.enrol(t, host, c.Read(t, "ak.pem"))
		for _, m := range c.untidy(host, records, i%3 == 0) {
			messages = append(messages, m.compressed(format))
		}
	}
	s.kcat(t, messages)
	s.settle(t)

	hosts, alerts := s.hosts(t), s.alerts(t)
	events := s.texts(t, "(record, event, digest_ok, attested)", "dm_events WHERE host LIKE 'kcat-%'")
	for host, c := range captureOf {
		hosts.wantAttested(t, host, len(c.binary))
		if want := c.events(); len(want) == 0 || !slices.Equal(events[host], want) {
			t.Errorf("%s has the events %v, want %v", host, events[host], want)
		}
		if alarms := alerts[host].alarms(); alarms != "" {
			t.Errorf("the honest %s raised %s", host, alarms)
		}
	}
	if rejected := s.consume(t, rejectedTopic); len(rejected) > 0 {
		t.Errorf("messages of %v were rejected", slices.Collect(maps.Keys(rejected)))
	}
}

func tamperingThroughKcat(t *testing.T, s *site) {
	c := loadCapture(t, "lifecycle-6.12")
	const victim = 106
	end := len(c.binary)
	edited, shortened := slices.Clone(c.binary), slices.Delete(slices.Clone(c.ascii), victim-1, victim)
	edited[victim-1] = bytes.Replace(edited[victim-1], []byte("start=128"), []byte("start=129"), 1)
	want := map[string]string{"edited": "template_digest_mismatch", "dropped": "pcr_mismatch", "skipped": "log_gap"}
	for host := range want {
		s.enrol(t, host, c.Read(t, "ak.pem"))
	}
	s.kcat(t, slices.Concat(c.untidy("edited", edited, false), c.untidy("dropped", shortened, true), []message{
		c.cut("skipped", c.binary, 0, victim-1), c.cut("skipped", c.binary, victim, end).with(c.lastQuote()),
	}))
	s.settle(t)

	hosts, alerts := s.hosts(t), s.alerts(t)
	attested := s.texts(t, "record", "dm_events WHERE attested AND host IN ('edited', 'dropped', 'skipped')")
	for host, kind := range want {
		if got := alerts[host].alarms(); got != kind || hosts[host].Status != "broken" || len(attested[host]) > 0 {
			t.Fatalf("%s raised %q, want %s; it is %+v with the attested events %v", host, got, kind, hosts[host], attested[host])
		}
	}
	got := alerts["edited"].ofKind(want["edited"])[0]
	if got.Record != victim || got.Class != "tamper" || got.Severity != "critical" || got.Host != "edited" || got.BootID != c.bootID || got.Version != 1 {
		t.Errorf("the edit raised %+v", got)
	}
	if when, err := time.Parse(time.RFC3339, got.Time); err != nil || time.Since(when).Abs() > time.Hour {
		t.Errorf("the anomaly's time is %q", got.Time)
	}
	if bad := s.texts(t, "record", "dm_events WHERE NOT digest_ok")["edited"]; !slices.Equal(bad, []string{fmt.Sprint(victim)}) {
		t.Errorf("records %v are stored with a bad digest", bad)
	}
	stored := s.texts(t, "id", "anomalies WHERE host = 'edited'")["edited"]
	if len(stored) != len(alerts["edited"]) || !slices.Contains(stored, got.ID) {
		t.Errorf("the view has the anomalies %v, and the topic %+v", stored, alerts["edited"])
	}
	for _, record := range s.consume(t, anomaliesTopic)["edited"] {
		var fields map[string]json.RawMessage
		check(t, json.Unmarshal(record.Value, &fields))
		for name := range strings.FieldsSeq("id class kind severity record message version host boot_id time device attested details") {
			if fields[name] == nil || string(fields[name]) == "null" {
				t.Errorf("no %s in %s", name, record.Value)
			}
		}
	}

	// The true log, sent again, starts a new generation beside the broken one.
	s.kcat(t, []message{c.whole("edited"), c.whole("dropped"), c.whole("skipped")})
	s.settle(t)
	hosts = s.hosts(t)
	generations := s.texts(t, "(count(), countIf(attested))", "dm_events GROUP BY host, generation")
	for host := range want {
		hosts.wantAttested(t, host, end)
		if got := generations[host]; len(got) != 2 || !strings.HasSuffix(got[0], ",0)") || got[1] != fmt.Sprintf("(%d,%[1]d)", len(c.events())) {
			t.Errorf("%s has generations of %v events and attested events", host, got)
		}
	}
}

func unusableMessages(t *testing.T, s *site) {
	const host = "clumsy"
	c := loadCapture(t, "uefi-6.12")
	s.enrol(t, host, c.Read(t, "ak.pem"))
	good := c.whole(host)
	holding := func(value []byte) message { return message{host, value, good.headers} }
	packed := good.compressed("gzip").value
	unusable := []struct {
		message
		reason string
	}{
		{message{host, good.value, nil}, "boot-id"},
		{good.with(headers{"first-record": "0"}), "first-record"},
		{good.with(headers{"first-record": "one"}), "first-record"},
		{good.with(headers{"version": "2"}), "version"},
		{good.with(headers{"quote": "not base64!"}), "quote"},
		{good.with(headers{"nonce": "xyz"}), "nonce"},
		{holding([]byte("hello, world\n")), "record 1"},
		{holding(good.value[:len(good.value)-5]), fmt.Sprint("record ", len(c.binary))},
		{holding(packed[:len(packed)/2]), "gzip"},
	}
	var messages []message
	for _, u := range unusable {
		messages = append(messages, u.message)
	}
	s.kcat(t, append(messages, good.with(headers{"version": "1", "trace-id": "ignored"})))
	s.settle(t)

	s.hosts(t).wantAttested(t, host, len(c.binary))
	rejected := s.consume(t, rejectedTopic)[host]
	if len(rejected) != len(unusable) {
		t.Fatalf("%d messages were rejected, want %d", len(rejected), len(unusable))
	}
	for i, want := range unusable {
		got := headersOf(rejected[i])
		if reason := got["rejected-reason"]; !strings.Contains(reason, want.reason) {
			t.Errorf("message %d was rejected with %q, want %q in it", i, reason, want.reason)
		}
		maps.DeleteFunc(got, func(name, _ string) bool { return strings.HasPrefix(name, "rejected-") })
		if !bytes.Equal(rejected[i].Value, want.value) || !maps.Equal(got, want.headers) {
			t.Errorf("message %d was changed on its way to %s", i, rejectedTopic)
		}
	}
	if len(s.alerts(t)[host].ofKind("malformed_batch")) == 0 {
		t.Error("no malformed_batch was raised")
	}
}
