package processor_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
)

func ExampleRun() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	err := processor.Run(ctx, processor.Config{
		Cluster: ingest.Cluster{Brokers: []string{"localhost:9092"}},
		Store:   sink.NewJSONLines(os.Stdout),
		KeyDir:  "/etc/imaflow/keys",
	})
	if err != nil {
		log.Print(err)
	}
}
