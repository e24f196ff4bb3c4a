// Package embedded runs Kafka and ClickHouse on loopback ports, for demos, development and tests.
//
// Kafka is franz-go's kfake, inside this process. ClickHouse is the real engine, in a child
// process that ends when this one does. Neither is meant for production.
package embedded
