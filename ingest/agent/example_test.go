package agent_test

import (
	"context"
	"log"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent"
)

func ExampleRun() {
	config := agent.Config{Cluster: ingest.Cluster{Brokers: []string{"127.0.0.1:9092"}}, Host: "web-1"}
	if err := agent.Run(context.Background(), config); err != nil {
		log.Print(err)
	}
}
