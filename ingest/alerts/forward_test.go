package alerts_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/alerts"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// The tests of the command cover a real Alertmanager. This one refuses a third of the posts.
func TestForwardersThatComeAndGoLoseNothing(t *testing.T) {
	const rounds, alertsARound = 3, 400
	broker := servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic(ingest.TopicAnomalies, 4)
	var mu sync.Mutex
	accepted, random := map[string]bool{}, rand.New(rand.NewPCG(1, 2))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		var posted []struct{ Labels map[string]string }
		if json.NewDecoder(request.Body).Decode(&posted) != nil || random.IntN(3) == 0 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		for _, alert := range posted {
			accepted[alert.Labels["id"]] = true
		}
	}))
	defer server.Close()
	awaitAccepted := func(count int) {
		servers.Await(t, fmt.Sprint(count, " alerts"), func() bool {
			mu.Lock()
			defer mu.Unlock()
			return len(accepted) >= count
		})
	}

	var forwarders sync.WaitGroup
	defer forwarders.Wait()
	config := alerts.Config{Cluster: ingest.Cluster{Brokers: []string{broker.Brokers}}, FromStart: true, Logger: slog.New(slog.DiscardHandler)}
	client, stopPrevious := broker.Client(kgo.RecordPartitioner(kgo.RoundRobinPartitioner())), func() {}
	for round := range rounds {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		forwarders.Go(func() {
			if err := alerts.Forward(ctx, config, alerts.Alertmanager{URLs: []string{server.URL}}, func(alerts.Alert) error { return nil }); err != nil {
				t.Error(err)
			}
		})
		var records []*kgo.Record
		for i := range alertsARound {
			records = append(records, &kgo.Record{Topic: ingest.TopicAnomalies, Value: fmt.Appendf(nil, `{"id":"%d-%d","kind":"degraded"}`, round, i)})
		}
		if err := client.ProduceSync(ctx, records...).FirstErr(); err != nil {
			t.Fatal(err)
		}
		awaitAccepted(round*alertsARound + 1)
		stopPrevious()
		stopPrevious = stop
	}
	awaitAccepted(rounds * alertsARound)
}
