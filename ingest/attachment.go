package ingest

import (
	"fmt"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/ingest/internal/compression"
)

const (
	// Headers of a few bytes may not buy much of a processor's time, as for records.
	freeAttachmentSize = 256 << 10
	maxAttachmentRatio = 100
)

// attachment is a header that holds a whole file, plain or compressed.
type attachment struct {
	header  header
	content *[]byte
	// limit is the most that it may hold once it is decompressed.
	limit int
}

func (m *Message) attachments() [3]attachment {
	return [...]attachment{
		{headerFirmwareLog, &m.FirmwareLog, 4 << 20},
		{headerCmdline, &m.Cmdline, 32 << 10},
		{headerLive, &m.Live, live.MaxSize},
	}
}

// Unpack decompresses FirmwareLog, Cmdline and Live in place. Those that were plain still borrow
// what they did.
func (m *Message) Unpack() (err error) {
	for _, a := range m.attachments() {
		if *a.content != nil {
			if *a.content, err = a.unpack(*a.content); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a attachment) unpack(packed []byte) ([]byte, error) {
	content, err := new(compression.Decoder).Decompress(nil, packed, min(a.limit, freeAttachmentSize+maxAttachmentRatio*len(packed)))
	if err != nil {
		return nil, fmt.Errorf("the %s header: %w", headerSpecs[a.header].name, err)
	}
	return content, nil
}

// packAttachments compresses those that gain by it, and checks that a processor could unpack them.
func (p *Producer) packAttachments(m Message) (Message, error) {
	for _, a := range m.attachments() {
		content := *a.content
		if len(content) == 0 {
			continue
		}
		if len(content) <= a.limit && !compression.IsCompressed(content) {
			if packed := p.compressor.EncodeAll(content, nil); len(packed) < len(content) {
				*a.content = packed
			}
		}
		if _, err := a.unpack(*a.content); err != nil {
			return m, err
		}
	}
	return m, nil
}
