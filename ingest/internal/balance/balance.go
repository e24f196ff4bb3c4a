// Package balance shares a topic's partitions out among the members of a consumer group.
package balance

import (
	"sync/atomic"

	"github.com/segmentio/kafka-go"
)

// RoundRobin notes how many partitions the group's leader shared out. kafka-go's own watcher
// counts them afterwards, and so never sees those that were added in between.
type RoundRobin struct {
	kafka.RoundRobinGroupBalancer
	shared atomic.Pointer[int]
}

// AssignGroups implements kafka.GroupBalancer.
func (b *RoundRobin) AssignGroups(members []kafka.GroupMember, partitions []kafka.Partition) kafka.GroupMemberAssignments {
	b.shared.Store(new(len(partitions)))
	return b.RoundRobinGroupBalancer.AssignGroups(members, partitions)
}

// TakeShared returns that count once a generation. It is nil in a member that does not lead.
func (b *RoundRobin) TakeShared() *int { return b.shared.Swap(nil) }
