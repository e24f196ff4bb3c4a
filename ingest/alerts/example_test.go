package alerts_test

import (
	"context"
	"fmt"
	"log"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/alerts"
	"github.com/imaflow/imaflow/verify"
)

func ExampleFollow() {
	config := alerts.Config{Cluster: ingest.Cluster{Brokers: []string{"127.0.0.1:9092"}}, Severity: verify.High}
	err := alerts.Follow(context.Background(), config, func(a alerts.Alert) error {
		_, err := fmt.Printf("%s on %q\n", a.Kind, a.Host)
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
}
