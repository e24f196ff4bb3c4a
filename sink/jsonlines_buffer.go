package sink

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/sink/internal/rows"
	"github.com/imaflow/imaflow/verify"
)

type lineBuffer struct {
	store       *jsonLines
	rows, hosts bytes.Buffer
	saved       []savedHost
	savedBytes  int
}

func appendLine[T any](to *bytes.Buffer, line T) {
	if err := json.NewEncoder(to).Encode(line); err != nil {
		panic(err) // Lines hold only strings, integers and times in range.
	}
}

type lineOrigin struct {
	Type       string    `json:"type"`
	Host       string    `json:"host"`
	BootID     string    `json:"boot_id"`
	Generation uint32    `json:"generation"`
	Stream     uint64    `json:"stream,string"`
	Branch     uint64    `json:"branch,string"`
	Record     uint64    `json:"record"`
	PCR        uint32    `json:"pcr"`
	Time       time.Time `json:"time"`
}

func newLineOrigin(kind string, o *verify.Origin, record uint64, pcr uint32) lineOrigin {
	return lineOrigin{kind, o.Host, o.BootID, o.Generation, o.Stream, o.Branch, record, pcr, showable(o.Time)}
}

type lineTarget struct {
	Index     uint32            `json:"index"`
	Begin     uint64            `json:"begin"`
	Len       uint64            `json:"len"`
	Type      string            `json:"type"`
	Version   string            `json:"version"`
	Attrs     map[string]string `json:"attrs"`
	Truncated bool              `json:"truncated,omitempty"`
}

// lineDevice is what an event and a device have in common.
type lineDevice struct {
	Name         string       `json:"name"`
	UUID         string       `json:"uuid"`
	Major        uint32       `json:"major"`
	Minor        uint32       `json:"minor"`
	NumTargets   uint32       `json:"num_targets"`
	ActiveHash   string       `json:"active_table_hash,omitempty"`
	InactiveHash string       `json:"inactive_table_hash,omitempty"`
	Targets      []lineTarget `json:"targets,omitempty"`
}

func lineTargets(table []decode.Target) []lineTarget {
	targets := make([]lineTarget, len(table))
	for i, t := range table {
		attrs := make(map[string]string, len(t.Attrs))
		for _, a := range slices.Backward(t.Attrs) { // Of a repeated key the first stands, as in SQL.
			attrs[string(a.Key)] = string(a.Value)
		}
		targets[i] = lineTarget{t.Index, t.Begin, t.Len, string(t.Name), string(t.Version), attrs, t.Truncated}
	}
	return targets
}

func hashText(hash decode.TableHash) string {
	if !hash.Set {
		return ""
	}
	return "sha256:" + hex.EncodeToString(hash.Sum[:])
}

func (b *lineBuffer) Event(e *verify.Event) {
	line := struct {
		lineOrigin
		Event string `json:"event"`
		lineDevice
		TableHash string  `json:"table_hash,omitempty"`
		Capacity  *uint64 `json:"capacity,omitempty"`
		NewName   string  `json:"new_name,omitempty"`
		NewUUID   string  `json:"new_uuid,omitempty"`
		Payload   string  `json:"payload_hex,omitempty"`
		DigestOK  bool    `json:"digest_ok"`
	}{
		lineOrigin: newLineOrigin("dm_event", &e.Origin, e.Record, e.PCR),
		Event:      string(e.Name), TableHash: hashText(e.TableHash), DigestOK: e.DigestOK,
	}
	if dm := e.DM; dm != nil {
		d := &dm.Device
		line.lineDevice = lineDevice{
			string(d.Name), string(d.UUID), d.Major, d.Minor, d.NumTargets,
			hashText(dm.ActiveHash), hashText(dm.InactiveHash), lineTargets(dm.Targets),
		}
		line.NewName, line.NewUUID = string(dm.NewName), string(dm.NewUUID)
		if dm.HasCapacity {
			line.Capacity = &dm.Capacity
		}
	}
	if rows.KeepsPayload(e) {
		line.Payload = hex.EncodeToString(e.Payload)
	}
	appendLine(&b.rows, line)
}

func (b *lineBuffer) Measurement(m *verify.Measurement) {
	var c decode.Content
	if m.Content != nil {
		c = *m.Content
	}
	appendLine(&b.rows, struct {
		lineOrigin
		Name      string `json:"name"`
		Algorithm string `json:"algorithm"`
		Digest    string `json:"digest"`
		Template  string `json:"template"`
		Buffer    string `json:"buffer_hex,omitempty"`
		Violation bool   `json:"violation"`
		DigestOK  bool   `json:"digest_ok"`
	}{
		newLineOrigin("measurement", &m.Origin, m.Record, m.PCR), string(c.Name), string(c.Algorithm),
		hex.EncodeToString(c.Digest), string(m.Template), hex.EncodeToString(c.Buffer), m.Violation, m.DigestOK,
	})
}

func (b *lineBuffer) Device(d *verify.DeviceState) {
	candidates := make([]string, len(d.Candidates))
	for i, sum := range d.Candidates {
		candidates[i] = hashText(decode.TableHash{Sum: sum, Set: true})
	}
	appendLine(&b.rows, struct {
		lineOrigin
		lineDevice
		ID          uint64   `json:"id"`
		ValidBefore uint64   `json:"valid_before,omitempty"`
		Present     bool     `json:"present"`
		Certain     bool     `json:"certain"`
		Complete    bool     `json:"complete"`
		Merged      bool     `json:"merged,omitempty"`
		Candidates  []string `json:"candidates"`
	}{
		newLineOrigin("device", &d.Origin, d.Record, d.PCR),
		lineDevice{
			string(d.Name), string(d.UUID), d.Major, d.Minor, d.NumTargets,
			hashText(d.ActiveHash), hashText(d.InactiveHash), lineTargets(d.Targets),
		},
		d.ID, d.ValidBefore, d.Present, d.Certain, d.Complete, d.Merged, candidates,
	})
}

func (b *lineBuffer) Watermark(w *verify.Watermark) {
	appendLine(&b.rows, newLineOrigin("watermark", &w.Origin, w.Record, w.PCR))
}

func (b *lineBuffer) Anomaly(a *verify.Anomaly) {
	appendLine(&b.rows, struct {
		Type string `json:"type"`
		anomalyMessage
	}{"anomaly", newAnomalyMessage(a)})
}

func (b *lineBuffer) Resend(_, _ string) {}

func (b *lineBuffer) Checkpoint(h *verify.Host) {
	s, checkpoint := h.Status(), h.AppendCheckpoint(nil)
	b.saved, b.savedBytes = append(b.saved, savedHost{s, checkpoint}), b.savedBytes+len(checkpoint)
	var lastQuote *time.Time
	if !s.LastQuote.IsZero() {
		lastQuote = new(showable(s.LastQuote))
	}
	appendLine(&b.hosts, struct {
		Type            string        `json:"type"`
		Host            string        `json:"host"`
		BootID          string        `json:"boot_id"`
		Generation      uint32        `json:"generation"`
		Stream          uint64        `json:"stream,string"`
		Status          verify.Status `json:"status"`
		Records         uint64        `json:"records"`
		AttestedRecords uint64        `json:"attested_records"`
		LastSeen        time.Time     `json:"last_seen"`
		LastQuote       *time.Time    `json:"last_quote"`
		Fresh           bool          `json:"fresh"`
	}{"host", s.Host, s.BootID, s.Generation, s.Stream, s.Status, s.Records, s.AttestedRecords, showable(s.LastSeen), lastQuote, s.Fresh})
}

func (b *lineBuffer) Size() int { return b.rows.Len() + b.hosts.Len() + b.savedBytes }

func (b *lineBuffer) FlushRows(context.Context) error {
	defer b.rows.Reset()
	return b.store.write(b.rows.Bytes())
}

func (b *lineBuffer) FlushCheckpoints(context.Context) error {
	defer b.hosts.Reset()
	if err := b.store.write(b.hosts.Bytes()); err != nil {
		return err
	}
	b.store.save(b.saved)
	b.saved, b.savedBytes = nil, 0
	return nil
}

func (b *lineBuffer) Close() error { return nil }
