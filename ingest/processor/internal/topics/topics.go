// Package topics creates the topics that a processor needs, and checks those that exist.
package topics

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/topic"
)

const (
	timestampType = "message.timestamp.type"
	brokerTime    = "LogAppendTime"
)

// Setup describes a deployment's topics.
type Setup struct {
	Kafka *kafka.Client
	// Brokers are for messages.
	Brokers []string
	Names   ingest.Topics
	// Shadow means that the logs topic is another deployment's, and so is never created.
	Shadow bool
	// Partitions is for the logs topic. Replicas is zero for the broker's default.
	Partitions, Replicas int
	Log                  *slog.Logger

	// VerdictsLack is set by Ensure if the topic of verdicts cannot be used. A processor goes on without that one.
	VerdictsLack error
}

// Used returns the names of the topics that a processor reads or writes.
func (s *Setup) Used() []string { return slices.Sorted(maps.Keys(s.wanted())) }

func (s *Setup) wanted() map[string]kafka.TopicConfig {
	with := func(partitions int, setting, value string) kafka.TopicConfig {
		return kafka.TopicConfig{
			NumPartitions: partitions, ReplicationFactor: cmp.Or(s.Replicas, -1),
			ConfigEntries: []kafka.ConfigEntry{{ConfigName: setting, ConfigValue: value}},
		}
	}
	return map[string]kafka.TopicConfig{
		s.Names.Logs:      with(s.Partitions, timestampType, brokerTime),
		s.Names.Control:   with(1, "retention.ms", "3600000"),
		s.Names.Anomalies: with(1, "cleanup.policy", "delete"),
		s.Names.Verdicts:  with(1, "cleanup.policy", "compact"),
		// A rejected message has more headers than it came with, and has lost Kafka's compression.
		s.Names.Rejected: with(1, "max.message.bytes", "4194304"),
	}
}

// Ensure asks to create only what is missing, so that a user who may not create can run.
func (s *Setup) Ensure(ctx context.Context) error {
	wanted := s.wanted()
	metadata, err := s.Kafka.Metadata(ctx, &kafka.MetadataRequest{Topics: s.Used()})
	if err != nil {
		return fmt.Errorf("cannot use Kafka at %s: %w", strings.Join(s.Brokers, ","), topic.Explain(err))
	}
	var missing []kafka.TopicConfig
	for _, t := range metadata.Topics {
		switch {
		case errors.Is(t.Error, kafka.UnknownTopicOrPartition) && s.Shadow && t.Name == s.Names.Logs:
			return fmt.Errorf("there is no topic %s to shadow", t.Name)
		case errors.Is(t.Error, kafka.UnknownTopicOrPartition):
			config := wanted[t.Name]
			config.Topic = t.Name
			missing = append(missing, config)
		case errors.Is(t.Error, kafka.TopicAuthorizationFailed) && t.Name == s.Names.Verdicts:
			s.VerdictsLack = errors.New("this Kafka user needs Write and Read on it")
		case errors.Is(t.Error, kafka.TopicAuthorizationFailed):
			return fmt.Errorf("this Kafka user may not use the topic %s: grant it Describe, and Read on %s or Write on the others", t.Name, s.Names.Logs)
		case t.Name == s.Names.Logs:
			s.checkTimestamps(ctx)
		}
	}
	return s.create(ctx, missing)
}

func (s *Setup) create(ctx context.Context, topics []kafka.TopicConfig) error {
	if len(topics) == 0 {
		return nil
	}
	response, err := s.Kafka.CreateTopics(ctx, &kafka.CreateTopicsRequest{Topics: topics})
	if err != nil {
		return fmt.Errorf("cannot create the Kafka topics: %w: check that the brokers' advertised addresses can be reached from here", err)
	}
	for _, t := range topics {
		switch err := response.Errors[t.Topic]; {
		case err == nil:
			s.Log.Info("created a topic", "topic", t.Topic, "partitions", t.NumPartitions)
		case !errors.Is(err, kafka.TopicAlreadyExists):
			setting := t.ConfigEntries[0]
			err = fmt.Errorf("the topic %s is missing and cannot be created: %w: have it created with %s=%s",
				t.Topic, err, setting.ConfigName, setting.ConfigValue)
			if t.Topic != s.Names.Verdicts {
				return err
			}
			s.VerdictsLack = err
		}
	}
	return nil
}

func (s *Setup) checkTimestamps(ctx context.Context) {
	response, err := s.Kafka.DescribeConfigs(ctx, &kafka.DescribeConfigsRequest{Resources: []kafka.DescribeConfigRequestResource{
		{ResourceType: kafka.ResourceTypeTopic, ResourceName: s.Names.Logs, ConfigNames: []string{timestampType}},
	}})
	if err != nil {
		s.Log.Info("cannot check that the topic has "+timestampType+"="+brokerTime, "topic", s.Names.Logs, "error", err)
		return
	}
	for _, resource := range response.Resources {
		if resource.Error != nil {
			s.Log.Info("cannot check that the topic has "+timestampType+"="+brokerTime, "topic", s.Names.Logs, "error", resource.Error)
		}
		for _, entry := range resource.ConfigEntries {
			if entry.ConfigName == timestampType && entry.ConfigValue != brokerTime {
				s.Log.Warn("hosts choose their messages' time, so one can pass off an old quote as fresh or hide its silence: set "+
					timestampType+"="+brokerTime, "topic", s.Names.Logs)
			}
		}
	}
}
