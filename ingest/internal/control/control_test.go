package control

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

var secret = []byte("shared by the processors")

func TestOnlyGenuineBeaconsHaveATime(t *testing.T) {
	now := time.UnixMilli(1_800_000_000_123)
	beacon, checker := NewBeacon(secret, now), NewChecker(secret)
	for range 2 {
		if got := checker.Issued(beacon); !got.Equal(now) {
			t.Errorf("issued at %v", got)
		}
	}
	if bytes.Equal(beacon, NewBeacon(secret, now)) {
		t.Error("a beacon can be foreseen from its time")
	}
	forgeries := [][]byte{nil, beacon[:80], append(bytes.Clone(beacon), '0'), NewBeacon([]byte("guess"), now)}
	for i := range beacon {
		edited := bytes.Clone(beacon)
		if edited[i] = '0'; beacon[i] == '0' {
			edited[i] = '1'
		}
		forgeries = append(forgeries, edited)
	}
	for _, forgery := range forgeries {
		if !checker.Issued(forgery).IsZero() {
			t.Errorf("%s passes", forgery)
		}
	}
}

func TestDerivedValuesAreAsDocumented(t *testing.T) {
	sha256sum := func(text string) string {
		command := exec.Command(fixture.Tool(t, "sha256sum"))
		command.Stdin = strings.NewReader(text)
		output, err := command.Output()
		if err != nil {
			t.Fatal(err)
		}
		return string(output[:64])
	}
	if got := QualifyingData([]byte("01ab"), "web", "boot"); hex.EncodeToString(got[:]) != sha256sum("imaflow quote 1\n01ab\nweb\nboot\n") {
		t.Errorf("qualifying data is %x", got)
	}
	if got := resendTag("web", "boot"); got != sha256sum("imaflow resend 1\nweb\nboot\n")[:16] {
		t.Errorf("tag is %s", got)
	}
}

type channel struct {
	*testing.T
	*Publisher
	cluster ingest.Cluster
}

func newChannel(t *testing.T, partitions int) channel {
	broker := servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic(ingest.TopicControl, partitions)
	cluster := ingest.Cluster{Brokers: []string{broker.Brokers}}
	c := channel{t, NewPublisher(cluster, secret), cluster}
	t.Cleanup(c.topic.Close)
	return c
}

func (c channel) check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c channel) subscribe(host string, answered Position) *Subscriber {
	s := NewSubscriber(c.cluster, host, answered)
	c.Cleanup(s.Close)
	return s
}

func (c channel) asked(s *Subscriber, bootID string) bool {
	c.Helper()
	asked, err := s.Poll(c.Context(), bootID)
	c.check(err)
	return asked.Resend
}

func TestARequestForTheFirmwareLogIsNoResend(t *testing.T) {
	c := newChannel(t, 1)
	c.WantFirmwareLog("a", "1")
	c.WantFirmwareLog("both", "1")
	c.Resend("both", "1")
	c.check(c.Publish(t.Context(), false))
	for host, want := range map[string]Requests{"a": {FirmwareLog: true}, "both": {Resend: true, FirmwareLog: true}, "other": {}} {
		if got, err := c.subscribe(host, Position{}).Poll(t.Context(), "1"); err != nil || got != want {
			t.Errorf("%s is asked %+v, %v", host, got, err)
		}
	}
	// The first release reads only bulletins of version 1, and only these fields.
	c.check(c.topic.Read(t.Context(), 0, 0, 1<<20, func(_ int64, value []byte) {
		var old struct {
			Version int
			Resend  []string
		}
		if err := json.Unmarshal(value, &old); err != nil || old.Version != 1 || !slices.Equal(old.Resend, []string{resendTag("both", "1")}) {
			t.Errorf("%s: %v", value, err)
		}
	}))
}

func TestARequestReachesOneBootOfOneHostOnce(t *testing.T) {
	c := newChannel(t, 3)
	c.Resend("a", "1")
	c.check(c.Publish(t.Context(), true))
	a, b := c.subscribe("a", Position{}), c.subscribe("b", Position{})
	if !c.asked(a, "1") || c.asked(a, "1") || c.asked(b, "1") || c.asked(c.subscribe("a", Position{}), "2") {
		t.Error("the request went astray")
	}
	restarted := c.subscribe("a", a.Position())
	if c.asked(restarted, "1") {
		t.Error("a restart answers a request again")
	}
	if !c.asked(c.subscribe("a", Position{a.Position().Partition, 1000}), "1") {
		t.Error("a place in a topic since deleted hides the request")
	}
	for _, s := range []*Subscriber{a, b, restarted} {
		if NewChecker(secret).Issued(s.Beacon(time.Hour)).IsZero() {
			t.Errorf("%s has no beacon", s.host)
		}
	}
}

func TestAWholeFleetIsAskedInBoundedBulletins(t *testing.T) {
	const hosts = 20_000
	c := newChannel(t, 1)
	for i := range 3 * hosts {
		c.Resend(fmt.Sprint("host-", i%hosts), "1")
	}
	last, heard := c.subscribe(fmt.Sprint("host-", hosts-1), Position{}), []bool{}
	for !c.idle() {
		c.check(c.Publish(t.Context(), false))
		heard = append(heard, c.asked(last, "1"))
	}
	if want := hosts/maxRequests + 1; len(heard) != want || slices.Index(heard, true) != want-1 {
		t.Errorf("%d bulletins, of which number %d asks the last host; want %d", len(heard), slices.Index(heard, true)+1, want)
	}
	c.check(c.topic.Read(t.Context(), 0, 0, 1<<20, func(_ int64, value []byte) {
		if len(value) > windowBytes/window {
			t.Errorf("a bulletin of %d bytes", len(value))
		}
	}))

	// A host that was down reads only the window, and hears the request when it is repeated.
	first := c.subscribe("host-0", Position{})
	if c.asked(first, "1") || first.Position() != last.Position() {
		t.Errorf("read from the start, or only up to %v", first.Position())
	}
	c.Resend("host-0", "1")
	if c.check(c.Publish(t.Context(), false)); !c.asked(first, "1") {
		t.Error("the repeated request was missed")
	}
}

func TestBeaconAgeDoesNotRestOnTheHostsClock(t *testing.T) {
	c := newChannel(t, 1)
	s := c.subscribe("a", Position{})
	// To a host whose clock is a day ahead, every beacon looks a day old.
	dayOld := string(NewBeacon(secret, time.Now().Add(-24*time.Hour)))
	c.check(c.write(t.Context(), 0, dayOld, nil, nil))
	if c.asked(s, "1"); s.Beacon(time.Hour) != nil {
		t.Error("a beacon found lying in the topic is used whatever its age")
	}
	c.check(c.write(t.Context(), 0, dayOld, nil, nil))
	for _, junk := range []string{"junk", `{"version":2,"beacon":"` + string(NewBeacon(secret, time.Now())) + `"}`, `{"version":1,"beacon":"x"}`} {
		c.check(c.topic.Append(t.Context(), 0, kafka.Message{Value: []byte(junk)}))
	}
	if c.asked(s, "1"); string(s.Beacon(time.Hour)) != dayOld || s.Beacon(0) != nil {
		t.Error("a beacon that was seen to arrive is not dated by its arrival")
	}
}
