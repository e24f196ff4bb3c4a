package verify

import (
	"crypto"
	"math"

	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

const allPCRs = math.MaxUint64

// A stream is one generation of one boot's log.
type stream struct {
	id         uint64
	bootID     string
	generation uint32
	// branch is id until records come from another partition than the first.
	branch       uint64
	partition    int32
	pastBranches []pastBranch
	// opened is when the boot was first heard of.
	opened millis
	// next is the number of the record expected.
	next   uint64
	replay pcr.Replay
	// Each PCR's events have their own devices, since a quote may vouch for one PCR and not another.
	trackers []*tracker

	// brokenAt is the first record that can never be attested, or zero.
	brokenAt uint64
	// gap: records are missing, so the replay has stopped.
	gap        bool
	nextResend millis
	// lastBad is the last record with a wrong digest.
	lastBad uint64
	// excerpt: record 1 is not boot_aggregate. noTPM: it says that there is no TPM.
	excerpt, noTPM bool
	// cannotAttest: the host's last word showed that no quote of all its records is coming.
	cannotAttest bool
	// doubtful has a bit for each PCR with dm events that could not be applied.
	doubtful uint64
	// overflowed: a limit has cost it a device that exists.
	overflowed bool
	raised     kindSet

	// kernel identifies the last boot_aggregate.
	kernel uint64
	// aggregate is a boot_aggregate that waits for a quote of the PCRs it hashes.
	aggregate aggregate
	// lastQuote identifies the last quote accepted.
	lastQuote uint64

	// lastChange is the last record that changed a device.
	lastChange uint64
	// rulesDue: the whole-host rules have not seen the devices as they are.
	rulesDue bool
	// policy is the fingerprint of the policy that judged the live tables.
	policy uint64
	// standing identifies the whole-host findings already raised.
	standing []uint64
	// ofLoad identifies the findings of the latest load, which its later pieces do not repeat.
	ofLoad []uint64
}

type tracker struct {
	pcr uint32
	device.Tracker
}

type aggregate struct {
	record uint64
	bank   crypto.Hash
	digest []byte
}

func (s *stream) broken() bool { return s.brokenAt != 0 }

// breakAt ends attestation from a record on, and reports whether the stream was whole until now.
func (s *stream) breakAt(record uint64) bool {
	if s.broken() {
		return false
	}
	s.brokenAt = record
	return true
}

// attestable returns the longest prefix that a quote may still attest.
func (s *stream) attestable() uint64 {
	if s.broken() {
		return s.brokenAt - 1
	}
	return s.next - 1
}

func (s *stream) covered() bool { return s.replay.Attested() == s.next-1 }

// tracker returns the devices of a PCR, or nil past the limit. PCR 10 always has room.
func (s *stream) tracker(index uint32) *tracker {
	for _, t := range s.trackers {
		if t.pcr == index {
			return t
		}
	}
	if len(s.trackers) >= maxTrackers && index != pcr.IMA {
		return nil
	}
	t := &tracker{pcr: index}
	s.trackers = append(s.trackers, t)
	return t
}

// deviceBytes, unlike Host.Size, is the same after a checkpoint is restored.
func (s *stream) deviceBytes() (size int) {
	for _, t := range s.trackers {
		size += t.Size()
	}
	return size
}

// doubts returns the PCRs whose devices cannot be certain.
func (s *stream) doubts() uint64 {
	// A device can go back, unlogged, to a table from before an excerpt.
	if s.broken() || s.excerpt && s.replay.Attested() == 0 {
		return allPCRs
	}
	// A device whose events are split over two PCRs is followed properly in neither.
	// Records in a PCR that no quote vouches for may be anyone's, and cast no such doubt.
	quoted, believed := s.replay.Attested() > 0, 0
	for _, t := range s.trackers {
		if !quoted || s.replay.AttestedTo(t.pcr) > 0 {
			believed++
		}
	}
	if believed > 1 {
		return allPCRs
	}
	return s.doubtful
}

// devices describes the devices of every PCR, or only the present ones.
func (s *stream) devices(w *device.Workspace, presentOnly bool) []Device {
	views, doubts := []Device{}, s.doubts()
	for _, t := range s.trackers {
		views = t.Views(views, w, s.replay.AttestedTo(t.pcr), doubts&(1<<t.pcr) != 0, presentOnly)
	}
	return views
}
