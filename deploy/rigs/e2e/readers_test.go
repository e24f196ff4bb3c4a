//go:build linux

package e2e

import (
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// A reading is a verdict as one kind of reader gets it.
type reading struct {
	Host, Verdict, Reason string
	BootID                string    `json:"boot_id"`
	ValidUntil            time.Time `json:"valid_until"`
	Checked               []string
	Labels                map[string]string
	Findings              []struct{ ID, Kind, Severity, State, Device, Message string }
}

func parseReading(t testing.TB, text []byte) (r reading) {
	t.Helper()
	check(t, json.Unmarshal(text, &r))
	return r
}

// readStored returns the reading on which the view, `status` and the API agree. The time to expire may
// come between two of them, so it asks until they do.
func (s *site) readStored(t *testing.T, api, host string) (agreed reading) {
	t.Helper()
	servers.Await(t, "the view, status and the API agree on "+host, func() bool {
		row := rows[struct {
			reading
			FindingsJSON string `json:"findings"`
		}](t, s, "SELECT * FROM verdicts WHERE host = {host:String}", "host="+host)
		if len(row) != 1 {
			return false
		}
		agreed = row[0].reading
		check(t, json.Unmarshal([]byte(row[0].FindingsJSON), &agreed.Findings))

		status := execute(t, "imaflow", slices.Concat([]string{"status", "--json", host}, s.database)...)
		printed := parseReading(t, []byte(status.stdout))
		if (status.exit == 0) != (printed.Verdict == "trusted") || status.exit > 1 {
			t.Fatalf("status: %+v", status)
		}
		response := must(http.Get(api + "/v1/hosts/" + url.PathEscape(host) + "/verdict"))
		defer response.Body.Close()
		return reflect.DeepEqual(printed, agreed) && reflect.DeepEqual(parseReading(t, must(io.ReadAll(response.Body))), agreed)
	})
	return agreed
}

func TestEveryReaderAgreesAndFailsClosed(t *testing.T) {
	t.Parallel()
	const ttl = 10 * time.Second
	s := newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", servers.ClickHouse(t))
	fleet := bench.NewFleet(bench.Config{Hosts: 2, Mix: bench.Steady})
	check(t, fleet.WriteKeys(s.keys))
	good, weak := fleet.Hosts[0], fleet.Hosts[1]
	weak.Plant(bench.WeakCipher)
	inventory := tempFile(t, "host,env\n"+good.ID+",prod\n"+weak.ID+",prod\nrack 1/absent,lab\n")
	s.run(t, "--trust-plain-nonces", "--verdict-ttl", ttl.String(), "--inventory", inventory)
	api := servers.StartProcess(t, servers.Binary(t, "imaflow"), append([]string{"serve", "--listen", "127.0.0.1:0"}, s.database...)...).AwaitLog(`url=(\S+)`)

	// last returns what the topic holds of a host, as yet with no clock applied.
	last := func(host string) reading {
		if messages := s.consume(t, "ima.verdicts")[host]; len(messages) > 0 {
			return parseReading(t, messages[len(messages)-1].Value)
		}
		return reading{}
	}
	for host, want := range map[string]string{good.ID: "trusted", weak.ID: "untrusted", "rack 1/absent": "unknown"} {
		s.processor.await(t, "every reader has "+host+" as "+want, func() bool {
			// A busy machine may let a verdict expire, so each try brings new quotes.
			for _, m := range fleet.Round() {
				s.produce(t, batch(m.Host, m.BootID, int(m.FirstRecord), m.Records).with(quoteHeaders(m.Quote, m.Signature, hex.EncodeToString(m.Nonce))))
			}
			s.settle(t)
			stored, published := s.readStored(t, api, host), last(host)
			// The topic is not told of every quote, so its verdict may end sooner, but never later.
			if want == "trusted" && published.ValidUntil.After(stored.ValidUntil) {
				t.Fatalf("the topic trusts until %v, and the view until %v", published.ValidUntil, stored.ValidUntil)
			}
			published.ValidUntil = stored.ValidUntil
			return stored.Verdict == want && stored.Labels["env"] != "" && reflect.DeepEqual(published, stored)
		})
	}

	s.processor.stop(t)
	time.Sleep(time.Until(s.readStored(t, api, good.ID).ValidUntil))
	if stored, published := s.readStored(t, api, good.ID), last(good.ID); stored.Verdict != "unknown" || time.Now().Before(published.ValidUntil) {
		t.Errorf("with no processor: %+v, and in the topic %+v", stored, published)
	}
	if stored := s.readStored(t, api, weak.ID); stored.Verdict != "untrusted" {
		t.Errorf("bad news has expired: %+v", stored)
	}
}
