package handover

import (
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/verify"
)

const (
	// MaxHostBytes is what one host may have held before it stops waiting.
	MaxHostBytes = 4 << 20
	// A partition is not read on while it holds more than its share of heldBytes.
	heldBytes    = 128 << 20
	heldOverhead = 160
)

// hold is one host's waiting messages on one partition.
type hold struct {
	records []heldRecord
	size    int
	// bootID and firstRecord are the first message's.
	bootID      string
	firstRecord uint64
	patience    Patience
	// apart means that the first message does not continue what the host had when the other
	// partitions had been read as far, or that the host is known to be on them too.
	apart bool
}

type heldRecord struct {
	fetch.Record
	since time.Time
}

// Holds are the waiting messages of one partition.
type Holds struct {
	byHost        map[string]*hold
	bytes, budget int
	metrics       *metrics.Set
	strays        progress.Strays
	// pressing means that some host waits for other partitions to be stored.
	pressing bool
}

// NewHolds returns empty holds for one of a processor's partitions, of which there are this many.
func NewHolds(partitions int, m *metrics.Set) *Holds {
	return &Holds{byHost: make(map[string]*hold), budget: max(heldBytes/partitions, 2*MaxHostBytes), metrics: m}
}

// Empty reports whether no host waits.
func (s *Holds) Empty() bool { return len(s.byHost) == 0 }

// Pressing reports whether any host waits for more than a look at the other partitions.
func (s *Holds) Pressing() bool { return s.pressing && !s.Empty() }

// Suspect notes that a host may have used another partition as well as this one.
func (s *Holds) Suspect(host string) { s.strays.Add(host) }

// SuspectAll is for a worker that has lost its notes.
func (s *Holds) SuspectAll() { s.strays = progress.AllStrays }

// Full reports whether the partition must not be read on.
func (s *Holds) Full() bool { return s.bytes > s.budget }

// Has reports whether a host waits.
func (s *Holds) Has(host string) bool { return s.byHost[host] != nil }

// Shared reports whether a waiting host is known to be on other partitions too.
func (s *Holds) Shared(host string) bool { return s.byHost[host].patience.shared }

// Open makes a host wait from this batch on. Its message must be added next.
func (s *Holds) Open(host string, first *verify.Batch, patience Patience) {
	s.byHost[host] = &hold{bootID: first.BootID, firstRecord: first.FirstRecord, patience: patience}
	if !patience.precaution {
		s.Suspect(host)
		s.pressing = true
	}
}

// Add keeps a copy of a waiting host's message, and reports whether the host now holds too much.
func (s *Holds) Add(host string, record *fetch.Record) (overfull bool) {
	h := s.byHost[host]
	h.records = append(h.records, heldRecord{record.Clone(), time.Now()})
	h.size += record.Size() + heldOverhead
	s.bytes += record.Size() + heldOverhead
	s.metrics.Held.Inc()
	return h.size > MaxHostBytes
}

// needless reports whether a hold is a precaution for a host that no partition has seen stray.
func (s *Holds) needless(r *Review, host string, h *hold) bool {
	return h.patience.precaution && !(s.strays | r.others.Strays).Has(host)
}

// Clear passes on the messages of the hosts that have turned out to be on no other partition.
// A message that is not cleared may have to wait again.
func (s *Holds) Clear(r *Review, each func(record fetch.Record, cleared bool)) {
	s.pressing = false
	for host, h := range s.byHost {
		if !s.needless(r, host, h) {
			s.pressing = true
		} else if r.othersSeen(&h.records[0]) {
			for i := range h.records {
				each(h.records[i].Record, r.othersSeen(&h.records[i]))
			}
			s.drop(host, h)
		}
	}
}

// Due returns up to limit hosts whose wait may be over, once their checkpoints have been loaded again.
func (s *Holds) Due(r *Review, limit int) (hosts []string) {
	for host, h := range s.byHost {
		first := &h.records[0]
		if r.givesUp(h) || !s.needless(r, host, h) && r.othersRead(first) && (!h.apart || r.othersStored(host, first)) {
			if hosts = append(hosts, host); len(hosts) == limit {
				break
			}
		}
	}
	return hosts
}

// Release passes on a due host's messages, unless its newly loaded status shows that it must wait on.
// A message that is not cleared may have to wait again. Release reports whether the host gave up
// on messages that seem to be missing.
func (s *Holds) Release(r *Review, host string, status verify.HostStatus, each func(record fetch.Record, cleared bool)) (missing bool) {
	h := s.byHost[host]
	gaveUp := r.givesUp(h)
	// What other partitions hold back is rarely this host's, and cannot be if nothing is missing.
	missing = !continues(status, h.bootID, h.firstRecord)
	h.apart = missing || h.patience.shared
	if !gaveUp && h.apart && !r.othersStored(host, &h.records[0]) {
		return false
	}
	for i := range h.records {
		record := &h.records[i]
		each(record.Record, i == 0 || gaveUp || r.othersRead(record) && r.othersStored(host, record))
	}
	s.drop(host, h)
	return gaveUp && missing && !h.patience.precaution
}

// Drop forgets every message.
func (s *Holds) Drop() {
	for host, h := range s.byHost {
		s.drop(host, h)
	}
}

func (s *Holds) drop(host string, h *hold) {
	delete(s.byHost, host)
	s.bytes -= h.size
	s.metrics.Held.Sub(float64(len(h.records)))
}

// Sight returns how far a partition has been looked at that is read up to this offset and time.
func (s *Holds) Sight(read, readTime int64) progress.Sight {
	return progress.Sight{Known: true, Offset: read, Time: readTime, Strays: s.strays}
}

// Mark returns how far a partition has come that is read up to this offset and time.
func (s *Holds) Mark(read, readTime int64) progress.Mark {
	m := progress.Mark{Commit: read, Read: read, ReadTime: readTime, Sight: s.Sight(read, readTime)}
	for host, h := range s.byHost {
		first := &h.records[0]
		if first.Offset >= read {
			continue // It is from a pass that was cut short.
		}
		// Where times are out of order, a read time before a held one could make two partitions wait for each other.
		m.Commit, m.ReadTime = min(m.Commit, first.Offset), max(m.ReadTime, first.Time)
		m.Held.Add(host, first.Time)
	}
	return m
}
