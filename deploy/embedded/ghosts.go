package embedded

import (
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// roll is one generation of a consumer group.
type roll struct {
	session    time.Duration
	generation int32
	leader     string
	called     time.Time
	// unheard are the members that were given partitions and have sent no heartbeat.
	unheard map[string]bool
}

// expireGhosts starts a rebalance when a member has never been heard from. kfake may start no
// session timer for a member that died while joining, which would then keep its partitions for ever.
func expireGhosts(cluster *kfake.Cluster) {
	rolls := make(map[string]*roll) // kfake runs one control function at a time.
	control := func(request kmsg.Request) (kmsg.Response, error, bool) {
		switch request := request.(type) {
		case *kmsg.JoinGroupRequest:
			if rolls[request.Group] == nil {
				rolls[request.Group] = new(roll)
			}
			rolls[request.Group].session = time.Duration(request.SessionTimeoutMillis) * time.Millisecond
		case *kmsg.SyncGroupRequest:
			if r := rolls[request.Group]; r != nil && len(request.GroupAssignment) > 0 {
				r.generation, r.leader, r.called, r.unheard = request.Generation, request.MemberID, time.Now(), make(map[string]bool)
				for _, assignment := range request.GroupAssignment {
					r.unheard[assignment.MemberID] = true
				}
			}
		case *kmsg.HeartbeatRequest:
			if r := rolls[request.Group]; r != nil && r.generation == request.Generation {
				delete(r.unheard, request.MemberID)
				if request.MemberID == r.leader && len(r.unheard) > 0 && time.Since(r.called) > r.session {
					cluster.KeepControl()
					response := request.ResponseKind().(*kmsg.HeartbeatResponse)
					response.ErrorCode = kerr.RebalanceInProgress.Code
					return response, nil, true
				}
			}
		}
		return nil, nil, false
	}
	for _, key := range []kmsg.Key{kmsg.JoinGroup, kmsg.SyncGroup, kmsg.Heartbeat} {
		cluster.ControlKey(key.Int16(), control)
	}
}
