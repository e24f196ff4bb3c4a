package sink

import (
	"bytes"
	"context"
	"fmt"
	"hash/maphash"

	"github.com/imaflow/imaflow/verify"
)

// maxPreloaded bounds the renewals that wait for their bases in one call of Preload.
const maxPreloaded = 64 << 20

// Found is given a host's newest checkpoint, which is valid only during the call, and what the store
// holds of that host. It must not use the store.
type Found func(host string, checkpoint []byte, memo CheckpointMemo) error

// Checkpoints implements Store.
func (c *ClickHouse) Checkpoints(ctx context.Context, hosts []string, found func(host string, checkpoint []byte) error) error {
	return c.Load(ctx, hosts, func(host string, checkpoint []byte, _ CheckpointMemo) error { return found(host, checkpoint) })
}

// Load is Checkpoints for those who write with a RenewalBuffer.
func (c *ClickHouse) Load(ctx context.Context, hosts []string, found Found) error {
	wanted := make([]storedKey, len(hosts))
	for i, host := range hosts {
		wanted[i].host = host
	}
	j := newJoiner(found)
	if err := c.readAll(ctx, hostTable, wanted, j.takeRow); err != nil {
		return err
	}
	wanted = wanted[:0]
	for key := range j.renewals {
		wanted = append(wanted, key)
	}
	if err := c.readAll(ctx, baseTable, wanted, j.takeBase); err != nil {
		return err
	}
	// What is left has lost its base. It cannot be restored, and must not pass for a new host.
	for key, renewal := range j.renewals {
		if err := found(key.host, renewal, CheckpointMemo{}); err != nil {
			return err
		}
	}
	return nil
}

// Preload is Load for up to limit hosts of these partitions, in two reads however many they are. It
// leaves out some: those that are silent, and those whose checkpoint is large or has lost its base.
// It may give a checkpoint a second time, with a memo that knows more.
func (c *ClickHouse) Preload(ctx context.Context, partitions []int32, limit int, found Found) error {
	if len(partitions) == 0 {
		return nil
	}
	j, inPartitions := newJoiner(found), "kafka_partition IN ("+sqlList(partitions)+")"
	// A whole checkpoint is most often its own base, which then need not be written again.
	whole, seed := map[storedKey]uint64{}, maphash.MakeSeed()
	_, err := c.read(ctx, hostTable, selection{condition: fmt.Sprintf("%s AND status != 'silent' LIMIT %d", inPartitions, limit)},
		func(key storedKey, stored []byte) error {
			if !verify.IsRenewal(stored) {
				whole[key] = maphash.Bytes(seed, stored)
			} else if j.size > maxPreloaded {
				return nil
			}
			return j.takeRow(key, stored)
		})
	if err != nil || len(j.renewals) == 0 && (len(whole) == 0 || !c.access.CanRead(baseTable.name)) {
		return err
	}
	_, err = c.read(ctx, baseTable, selection{condition: inPartitions}, func(key storedKey, base []byte) error {
		if sum, isWhole := whole[key]; isWhole && sum == maphash.Bytes(seed, base) {
			return found(key.host, base, memoOf(base))
		}
		return j.takeBase(key, base)
	})
	return err
}

func memoOf(base []byte) CheckpointMemo {
	return CheckpointMemo{base: verify.BaseOf(base), listedOnLoad: true}
}

// A joiner makes checkpoints of what the hosts' rows hold, and then of their bases.
type joiner struct {
	found    Found
	renewals map[storedKey][]byte
	size     int
	joined   []byte
}

func newJoiner(found Found) *joiner { return &joiner{found: found, renewals: map[storedKey][]byte{}} }

func (j *joiner) takeRow(key storedKey, stored []byte) error {
	if !verify.IsRenewal(stored) {
		return j.found(key.host, stored, CheckpointMemo{})
	}
	j.renewals[key] = bytes.Clone(stored)
	j.size += len(stored)
	return nil
}

func (j *joiner) takeBase(key storedKey, base []byte) error {
	renewal, wanted := j.renewals[key]
	if !wanted {
		return nil
	}
	delete(j.renewals, key)
	var fits bool
	if j.joined, fits = verify.AppendRenewed(j.joined[:0], base, renewal); !fits {
		// A worker wrote the renewal after it had lost the host, or it was read just before the base
		// was replaced. Either way the base is the owner's, and is a whole checkpoint.
		return j.found(key.host, base, CheckpointMemo{})
	}
	return j.found(key.host, j.joined, memoOf(base))
}
