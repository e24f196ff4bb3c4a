package processor

import (
	"context"

	"github.com/segmentio/kafka-go"
)

// CreateTopics creates the topics that are missing, as Run would. It needs no Store.
func CreateTopics(ctx context.Context, config Config) error {
	config = config.withDefaults()
	transport := config.Cluster.Transport()
	defer transport.CloseIdleConnections()
	client := &kafka.Client{Addr: kafka.TCP(config.Cluster.Brokers...), Transport: transport, Timeout: kafkaTimeout}
	return (&processor{Config: config, log: config.Logger, kafka: client}).ensureTopics(ctx)
}
