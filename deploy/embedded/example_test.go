package embedded_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/imaflow/imaflow/deploy/embedded"
)

func Example() {
	kafka, err := embedded.StartKafka(embedded.KafkaConfig{})
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = kafka.Close() }()

	clickhouse, err := embedded.StartClickHouse(context.Background(), embedded.ClickHouseConfig{Progress: os.Stderr})
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = clickhouse.Close() }()

	fmt.Println("imaflow run --brokers", kafka.Brokers(), "--clickhouse", clickhouse.DSN())
}
