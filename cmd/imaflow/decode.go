package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/ingest"
)

func init() {
	register("decode", "Print a log as one JSON object a record, with device-mapper events decoded. Checks nothing.", &decodeCommand{})
}

type decodeCommand struct {
	Log string `arg:"" help:"An IMA measurement list, binary or ASCII, compressed or not; - for standard input."`
}

func (c *decodeCommand) Run(ctx context.Context) error {
	log, err := openLog(c.Log)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	// A read from a terminal or pipe cannot be interrupted, so Ctrl-C leaves it behind.
	done := make(chan error, 1)
	go func() { done <- printRecords(os.Stdout, log) }()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-done:
		if err != nil {
			return fmt.Errorf("%s: %w", logName(c.Log), err)
		}
		return nil
	}
}

func printRecords(w io.Writer, log io.Reader) error {
	var (
		batch decode.Batch
		event decode.Event
		line  bytes.Buffer
		count uint64
	)
	out := bufio.NewWriterSize(w, 64<<10)
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	repairs, err := ingest.ReadLogCountingRepairs(log, func(records []byte) error {
		if err := batch.Unmarshal(records); err != nil {
			return err
		}
		for i := range batch.Records {
			count++
			line.Reset()
			if err := encoder.Encode(describeRecord(count, &batch.Records[i], &event)); err != nil {
				return err
			}
			if _, err := out.Write(appendTerminalSafeJSON(out.AvailableBuffer(), line.Bytes())); err != nil {
				return err
			}
		}
		return out.Flush()
	})
	warnOfRepairs(repairs)
	return err
}

// appendTerminalSafeJSON escapes the control and direction characters that JSON lets through.
func appendTerminalSafeJSON(dst, line []byte) []byte {
	for {
		at := bytes.IndexFunc(line, func(r rune) bool { return r > '~' && !unicode.IsPrint(r) })
		if at < 0 {
			return append(dst, line...)
		}
		r, size := utf8.DecodeRune(line[at:])
		dst, line = append(dst, line[:at]...), line[at+size:]
		for _, unit := range utf16.AppendRune(nil, r) {
			dst = fmt.Appendf(dst, `\u%04x`, unit)
		}
	}
}

// A field ending in _hex holds the exact bytes of its namesake, when those are not UTF-8.
type (
	decodedRecord struct {
		Record         uint64        `json:"record"`
		PCR            uint32        `json:"pcr"`
		TemplateDigest string        `json:"template_digest"`
		Template       string        `json:"template"`
		TemplateHex    string        `json:"template_hex,omitempty"`
		Violation      bool          `json:"violation,omitempty"`
		Relabelled     bool          `json:"relabelled,omitempty"`
		Digest         string        `json:"digest,omitempty"`
		Name           string        `json:"name"`
		NameHex        string        `json:"name_hex,omitempty"`
		Signature      string        `json:"signature,omitempty"`
		Buffer         string        `json:"buffer,omitempty"`
		Data           string        `json:"data,omitempty"`
		DM             *decodedEvent `json:"dm,omitempty"`
		DMError        string        `json:"dm_error,omitempty"`
	}
	decodedEvent struct {
		Event   string `json:"event"`
		Version string `json:"version"`
		decodedDevice
		Inactive     *decodedDevice    `json:"inactive,omitempty"`
		ActiveHash   string            `json:"active_table_hash,omitempty"`
		InactiveHash string            `json:"inactive_table_hash,omitempty"`
		NewName      *string           `json:"new_name,omitempty"`
		NewNameHex   string            `json:"new_name_hex,omitempty"`
		NewUUID      *string           `json:"new_uuid,omitempty"`
		NewUUIDHex   string            `json:"new_uuid_hex,omitempty"`
		Capacity     *uint64           `json:"capacity,omitempty"`
		RemoveAll    *bool             `json:"remove_all,omitempty"`
		NoData       bool              `json:"no_data,omitempty"`
		Damaged      bool              `json:"damaged,omitempty"`
		Targets      []decodedTarget   `json:"targets,omitempty"`
		Extra        map[string]string `json:"extra,omitempty"`
		ExtraHex     map[string]string `json:"extra_hex,omitempty"`
	}
	decodedDevice struct {
		Name       *string `json:"name,omitempty"`
		NameHex    string  `json:"name_hex,omitempty"`
		UUID       *string `json:"uuid,omitempty"`
		UUIDHex    string  `json:"uuid_hex,omitempty"`
		Major      *uint32 `json:"major,omitempty"`
		Minor      *uint32 `json:"minor,omitempty"`
		MinorCount *uint32 `json:"minor_count,omitempty"`
		NumTargets *uint32 `json:"num_targets,omitempty"`
	}
	decodedTarget struct {
		Index     uint32            `json:"index"`
		Begin     uint64            `json:"begin"`
		Len       uint64            `json:"len"`
		Type      string            `json:"type"`
		Version   string            `json:"version"`
		Attrs     map[string]string `json:"attrs"`
		AttrsHex  map[string]string `json:"attrs_hex,omitempty"`
		Truncated bool              `json:"truncated,omitempty"`
	}
)

func describeRecord(number uint64, r *decode.Record, event *decode.Event) decodedRecord {
	var c decode.Content
	r.Content(&c)
	out := decodedRecord{
		Record: number, PCR: r.PCR, TemplateDigest: hex.EncodeToString(r.Digest),
		Template: string(r.Template), TemplateHex: hexUnlessUTF8(r.Template),
		Violation: r.Violation, Relabelled: c.Relabelled,
		Name: string(c.Name), NameHex: hexUnlessUTF8(c.Name), Signature: hex.EncodeToString(c.Signature),
	}
	if c.Digest != nil {
		out.Digest = string(c.Algorithm) + ":" + hex.EncodeToString(c.Digest)
	}
	switch out.Template {
	case "ima", "ima-ng", "ima-sig", "ima-buf":
		if c.Digest != nil && c.Name != nil {
			break
		}
		fallthrough
	default: // holds more than the fields above
		out.Data = hex.EncodeToString(r.Data)
	}
	complete := false
	if c.DM && len(c.Buffer) == 0 {
		out.DMError = "the record has no payload: the IMA policy's device-mapper rule needs template=ima-buf"
	} else if c.DM {
		if err := event.Unmarshal(c.Name, c.Buffer); err != nil {
			out.DMError = err.Error()
		} else {
			out.DM, complete = describeEvent(event)
		}
	}
	if !complete || !utf8.Valid(c.Buffer) {
		out.Buffer = hex.EncodeToString(c.Buffer)
	}
	return out
}

// describeEvent also reports whether the description leaves nothing of the payload out.
func describeEvent(e *decode.Event) (out *decodedEvent, complete bool) {
	out = &decodedEvent{
		Event: e.Kind.String(), Version: string(e.Version), decodedDevice: describeMetadata(&e.Device),
		ActiveHash: describeTableHash(e.ActiveHash), InactiveHash: describeTableHash(e.InactiveHash),
		NoData: e.NoData, Damaged: e.Damaged,
	}
	if e.Inactive.Named {
		out.Inactive = new(describeMetadata(&e.Inactive))
	}
	if e.NewName != nil {
		out.NewName, out.NewNameHex = new(string(e.NewName)), hexUnlessUTF8(e.NewName)
		out.NewUUID, out.NewUUIDHex = new(string(e.NewUUID)), hexUnlessUTF8(e.NewUUID)
	}
	if e.HasCapacity {
		out.Capacity = &e.Capacity
	}
	if e.Kind == decode.Remove {
		out.RemoveAll = &e.RemoveAll
	}
	out.Extra, out.ExtraHex = describeAttrs(e.Extra)
	complete = !e.Damaged
	for _, t := range e.Targets {
		row := decodedTarget{Index: t.Index, Begin: t.Begin, Len: t.Len, Type: string(t.Name), Version: string(t.Version), Truncated: t.Truncated}
		row.Attrs, row.AttrsHex = describeAttrs(t.Attrs)
		out.Targets, complete = append(out.Targets, row), complete && !t.Truncated
	}
	return out, complete
}

func describeMetadata(m *decode.Metadata) (out decodedDevice) {
	if m.Named {
		out.Name, out.NameHex = new(string(m.Name)), hexUnlessUTF8(m.Name)
		out.UUID, out.UUIDHex = new(string(m.UUID)), hexUnlessUTF8(m.UUID)
	}
	if m.Numbered {
		out.Major, out.Minor, out.MinorCount, out.NumTargets = &m.Major, &m.Minor, &m.MinorCount, &m.NumTargets
	}
	return out
}

func describeTableHash(h decode.TableHash) string {
	if !h.Set {
		return ""
	}
	return "sha256:" + hex.EncodeToString(h.Sum[:])
}

func describeAttrs(attrs []decode.Attr) (text, exact map[string]string) {
	text, exact = make(map[string]string, len(attrs)), map[string]string{}
	for _, a := range attrs {
		text[string(a.Key)] = string(a.Value)
		if value := hexUnlessUTF8(a.Value); value != "" {
			exact[string(a.Key)] = value
		}
	}
	return text, exact
}

func hexUnlessUTF8(text []byte) string {
	if utf8.Valid(text) {
		return ""
	}
	return hex.EncodeToString(text)
}
