package worker

import (
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor/internal/handover"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/ingest/processor/internal/round"
	"github.com/imaflow/imaflow/ingest/processor/internal/suspect"
)

// handle applies, holds or rejects each message. It takes every host's first, then every host's second,
// and so on: each is then checked against its host's latest state, and the hosts' PCR chains run side by side.
func (w *worker) handle(ctx context.Context, messages []message) error {
	for heads := w.queueByHost(messages); len(heads) > 0; {
		following := heads[:0]
		for i, m := range heads {
			if m.Host.Stale {
				if err := w.loader.Load(ctx, senders(heads[i:])); err != nil {
					return err
				}
			}
			if m.Host.State.CarriedOver() {
				if err := w.adopt(ctx, senders(heads[i:])); err != nil {
					return err
				}
			}
			w.admit(m)
			if m.next != nil {
				following = append(following, m.next)
			}
			if w.round.Full() {
				w.verifyRound()
			}
			if err := w.makeRoom(ctx); err != nil {
				return err
			}
		}
		w.verifyRound()
		heads = following
	}
	return nil
}

func senders(messages []*message) iter.Seq[*resident.Host] {
	return func(yield func(*resident.Host) bool) {
		for _, m := range messages {
			if !yield(m.Host) {
				return
			}
		}
	}
}

// queueByHost links each host's messages, and returns the first of each.
func (w *worker) queueByHost(messages []message) (first []*message) {
	for i := range messages {
		m := &messages[i]
		if m.Host = w.hosts.Find(m.Key); m.Host == nil {
			var parsed ingest.Message
			if err := parsed.Unmarshal(m.Key, nil, nil); parsed.Host == "" {
				w.reject(&m.Message, cmp.Or(m.Err, err))
				continue
			}
			m.Host = w.hosts.Get(parsed.Host)
		}
		if m.Host.Queued == 0 {
			// A listed host is in memory before its first message, which may have gone to another worker.
			m.Host.Stale = m.Host.Stale || m.Host.BootID == "" && m.Host.State.Status().LastSeen.IsZero()
			first = append(first, m)
		} else {
			messages[m.Host.Queued-1].next = m
		}
		m.Host.Queued = i + 1
	}
	for _, m := range first {
		m.Host.Queued = 0
	}
	return first
}

// admit adds a message to the round, unless it is a repeat, must wait, or cannot be shown to the engine.
func (w *worker) admit(m *message) {
	host, care := m.Host, w.suspects.Care(&m.Message)
	if care >= suspect.Alone {
		w.verifyRound()
	}
	w.suspects.Focus = suspect.Focus{Message: &m.Message}
	switch {
	case host.Damaged != nil:
		w.reject(&m.Message, host.Damaged)
	case w.suspects.Quarantined(host.ID):
		w.reject(&m.Message, suspect.ErrQuarantined)
	case care >= suspect.Bypass:
		w.reject(&m.Message, suspect.ErrPoison)
	case host.State.Applied(m.Position(), m.Timestamp()):
		// An earlier worker may have stored it late, after another partition's had loaded the host.
		m.from.holds.Suspect(host.ID)
		// The worker that applied it may have stopped before it published the verdict.
		if !host.Published.Known() && host.State.Status().Position.Partition == m.Partition {
			w.prepare(host, m.Timestamp())
			w.changed(host)
		}
	case m.from.holds.Has(host.ID):
		w.hold(m)
	case care == suspect.ReportOnly:
		w.stage(m, suspect.ErrPoison)
	default:
		w.stage(m, m.Err)
	}
	w.suspects.Focus = suspect.Focus{}
	if care >= suspect.Alone {
		w.verifyRound()
	}
}

// stage reads a message's headers, and from them decides whether it joins the round or waits.
func (w *worker) stage(m *message, unusable error) {
	host, batch := m.Host, w.round.Stage(&m.Message, unusable)
	if m.cleared && host.State.Status().Position.Partition != m.Partition {
		m.from.holds.Suspect(host.ID)
	}
	if !m.cleared {
		if patience := handover.PatienceFor(batch, w.Warnings.Heed(host.ID, m.Time), w.HandoverTimeout); patience.Limit > 0 {
			m.from.holds.Open(host.ID, batch, patience)
			w.hold(m)
			return
		}
	}
	if w.Keys.Refresh(&host.Enrolment, host.ID, time.Now()) {
		w.Metrics.KeyErrors.Inc()
		w.Sampled.Error("a host's key cannot be used, so its quotes attest nothing", "host", host.ID, "error", host.Enrolment.Err)
	}
	w.prepare(host, m.Timestamp())
	w.round.Add(&m.Message)
}

func (w *worker) hold(m *message) {
	if m.from.holds.Shared(m.Host.ID) {
		w.Warnings.Give(m.Host.ID, m.Time)
	}
	if overfull := m.from.holds.Add(m.Host.ID, &m.Record); overfull {
		w.reviews.Hasten()
	}
}

func (w *worker) reject(m *round.Message, reason error) {
	text := w.flusher.Out.Rejected.Add(&m.Record, m.Partition, reason)
	w.Metrics.Rejected.Inc()
	host := ""
	if m.Host != nil {
		host = m.Host.ID
	}
	w.Sampled.Warn("rejected a message", "host", host, "partition", m.Partition, "offset", m.Offset, "reason", text)
}

// verifyRound runs the engine on the messages gathered.
func (w *worker) verifyRound() {
	messages := w.round.Messages()
	if len(messages) == 0 {
		return
	}
	w.round.ExcuseStale(&w.Verify, w.beaconOutageAt)
	w.suspects.Focus = suspect.Focus{Round: messages}
	w.busy.Begin()
	batches := w.round.Verify(w.flusher.Out)
	w.busy.Finish()
	w.suspects.Focus = suspect.Focus{}

	accepted := 0
	for i, m := range messages {
		if err := cmp.Or(batches[i].Unusable, batches[i].Err); err != nil {
			w.reject(m, err)
		}
		accepted += batches[i].Accepted
		w.changed(m.Host)
	}
	w.Metrics.Records.Add(float64(accepted))
	w.round.Reset()
}

func (w *worker) versionOf(id string) (version uint64, inMemory bool) {
	if host := w.hosts.Peek(id); host != nil {
		return host.State.Status().Version, true
	}
	return 0, false
}
