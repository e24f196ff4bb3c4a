package processor

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/imaflow/imaflow/ingest"
)

const defaultGroup = "imaflow"

// group also prefixes the default where it is spelled out, as in settings copied from another deployment.
func (c Config) group() string {
	if c.Group == "" || c.Group == defaultGroup {
		return c.Cluster.TopicPrefix + defaultGroup
	}
	return c.Group
}

func (c Config) topicNames() ingest.Topics {
	names := c.Cluster.Topics()
	names.Logs = cmp.Or(c.LogsTopic, names.Logs)
	return names
}

func (c Config) shadows() bool { return c.topicNames().Logs != c.Cluster.Topics().Logs }

// hostTopics returns the topics that the hosts use. For a shadow they are the other deployment's.
func (c Config) hostTopics() ingest.Topics {
	return ingest.Cluster{TopicPrefix: strings.TrimSuffix(c.topicNames().Logs, ingest.TopicLogs)}.Topics()
}

// checkTopics keeps a shadow away from the topics and the group of the deployment that it follows.
func (c Config) checkTopics() error {
	prefix := c.Cluster.TopicPrefix
	if err := ingest.CheckTopicPrefix(prefix); err != nil || c.LogsTopic == "" {
		return err
	}
	switch theirs, ok := strings.CutSuffix(c.LogsTopic, ingest.TopicLogs); {
	case !ok || ingest.CheckTopicPrefix(theirs) != nil:
		return fmt.Errorf("%q is not a logs topic: its name must be %s, after any prefix", c.LogsTopic, ingest.TopicLogs)
	case prefix == "" || prefix == theirs:
		return fmt.Errorf("a shadow of %s needs a topic prefix of its own, or it would write to the live topics", c.LogsTopic)
	case !strings.HasPrefix(c.group(), prefix) || c.group() == theirs+defaultGroup:
		return fmt.Errorf("a shadow needs a consumer group of its own, starting with %q, or it could take partitions from the live processors", prefix)
	}
	return nil
}
