package processor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
)

const (
	timestampType = "message.timestamp.type"
	brokerTime    = "LogAppendTime"
)

func (p *processor) wantedTopics() map[string]kafka.TopicConfig {
	topic := func(partitions int, setting, value string) kafka.TopicConfig {
		return kafka.TopicConfig{
			NumPartitions: partitions, ReplicationFactor: cmp.Or(p.Replicas, -1),
			ConfigEntries: []kafka.ConfigEntry{{ConfigName: setting, ConfigValue: value}},
		}
	}
	return map[string]kafka.TopicConfig{
		ingest.TopicLogs:      topic(p.Partitions, timestampType, brokerTime),
		ingest.TopicControl:   topic(1, "retention.ms", "3600000"),
		ingest.TopicAnomalies: topic(1, "cleanup.policy", "delete"),
		// A rejected message has more headers than it came with, and has lost Kafka's compression.
		ingest.TopicRejected: topic(1, "max.message.bytes", "4194304"),
	}
}

// ensureTopics asks to create only what is missing, so that a user who may not create can run.
func (p *processor) ensureTopics(ctx context.Context) error {
	wanted := p.wantedTopics()
	var names []string
	for name := range wanted {
		names = append(names, name)
	}
	metadata, err := p.kafka.Metadata(ctx, &kafka.MetadataRequest{Topics: names})
	if err != nil {
		return fmt.Errorf("cannot use Kafka at %s: %w: %s", strings.Join(p.Cluster.Brokers, ","), err, kafkaAdvice(err))
	}
	var missing []kafka.TopicConfig
	for _, topic := range metadata.Topics {
		switch {
		case errors.Is(topic.Error, kafka.UnknownTopicOrPartition):
			config := wanted[topic.Name]
			config.Topic = topic.Name
			missing = append(missing, config)
		case errors.Is(topic.Error, kafka.TopicAuthorizationFailed):
			return fmt.Errorf("this Kafka user may not use the topic %s: grant it Describe, and Read on %s or Write on the others", topic.Name, ingest.TopicLogs)
		case topic.Name == ingest.TopicLogs:
			p.checkTimestamps(ctx)
		}
	}
	return p.createTopics(ctx, missing)
}

func (p *processor) createTopics(ctx context.Context, topics []kafka.TopicConfig) error {
	if len(topics) == 0 {
		return nil
	}
	response, err := p.kafka.CreateTopics(ctx, &kafka.CreateTopicsRequest{Topics: topics})
	if err != nil {
		return fmt.Errorf("cannot create the Kafka topics: %w: check that the brokers' advertised addresses can be reached from here", err)
	}
	for _, topic := range topics {
		switch err := response.Errors[topic.Topic]; {
		case err == nil:
			p.log.Info("created a topic", "topic", topic.Topic, "partitions", topic.NumPartitions)
		case !errors.Is(err, kafka.TopicAlreadyExists):
			setting := topic.ConfigEntries[0]
			return fmt.Errorf("the topic %s is missing and cannot be created: %w: have it created with %s=%s",
				topic.Topic, err, setting.ConfigName, setting.ConfigValue)
		}
	}
	return nil
}

func (p *processor) checkTimestamps(ctx context.Context) {
	response, err := p.kafka.DescribeConfigs(ctx, &kafka.DescribeConfigsRequest{Resources: []kafka.DescribeConfigRequestResource{
		{ResourceType: kafka.ResourceTypeTopic, ResourceName: ingest.TopicLogs, ConfigNames: []string{timestampType}},
	}})
	if err != nil {
		p.log.Info("cannot check that the topic has "+timestampType+"="+brokerTime, "topic", ingest.TopicLogs, "error", err)
		return
	}
	for _, resource := range response.Resources {
		if resource.Error != nil {
			p.log.Info("cannot check that the topic has "+timestampType+"="+brokerTime, "topic", ingest.TopicLogs, "error", resource.Error)
		}
		for _, entry := range resource.ConfigEntries {
			if entry.ConfigName == timestampType && entry.ConfigValue != brokerTime {
				p.log.Warn("hosts choose their messages' time, so one can pass off an old quote as fresh or hide its silence: set "+
					timestampType+"="+brokerTime, "topic", ingest.TopicLogs)
			}
		}
	}
}

func kafkaAdvice(err error) string {
	var certificate *tls.CertificateVerificationError
	var notTLS tls.RecordHeaderError
	switch {
	case errors.Is(err, kafka.SASLAuthenticationFailed), errors.Is(err, kafka.UnsupportedSASLMechanism), errors.Is(err, kafka.IllegalSASLState):
		return "check the SASL mechanism, user and password"
	case errors.As(err, &certificate):
		return "check the CA certificate and the server name"
	case errors.As(err, &notTLS), errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return "check that the TLS and SASL settings match the broker's"
	default:
		return "check the address, and that the broker is up"
	}
}
