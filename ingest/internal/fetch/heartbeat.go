package fetch

import (
	"context"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// coordinatorCall goes to a consumer group's coordinator.
type coordinatorCall struct {
	rawCall
	group string
}

var _ protocol.GroupMessage = (*coordinatorCall)(nil)

func (c *coordinatorCall) Group() string { return c.group }

// Heartbeat returns what a group's coordinator says of a member. kafka-go's own Client.Heartbeat
// asks any broker, and reads the throttle time in place of the error, so it nearly always succeeds.
func (c Client) Heartbeat(ctx context.Context, group string, generation int32, member string) error {
	request := kmsg.NewPtrHeartbeatRequest()
	request.Group, request.Generation, request.MemberID = group, generation, member
	var response kmsg.HeartbeatResponse
	call := &coordinatorCall{rawCall{request: request}, group}
	if _, err := c.roundTrip(ctx, call, &call.rawCall, &response); err != nil || response.ErrorCode == 0 {
		return err
	}
	return kafka.Error(response.ErrorCode)
}
