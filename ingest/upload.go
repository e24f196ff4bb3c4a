package ingest

import (
	"context"
	"io"
	"math"

	"github.com/imaflow/imaflow/decode"
)

// maxUploadBatch leaves a batch within Kafka's limit even if it does not compress.
const maxUploadBatch = 512 << 10

// Upload says how to send a saved log.
type Upload struct {
	// Message gives the host, the boot, the banks, and the quote with what accompanies it. Its other fields are not used.
	Message
	// QuotedRecords is how many records the quote covers. Zero sends it with the last batch.
	QuotedRecords uint64
	// BatchRecords is the most records in a message. Zero leaves only the limit on its size.
	BatchRecords int
}

// Uploaded counts what Kafka has acknowledged.
type Uploaded struct{ Records, Messages uint64 }

// Upload sends a boot's log from record 1, in any form that ReadLog takes. It sends as it reads,
// so a fault late in the log comes after earlier batches have gone.
func (p *Producer) Upload(ctx context.Context, log io.Reader, upload Upload) (Uploaded, error) {
	if upload.BatchRecords <= 0 {
		upload.BatchRecords = math.MaxInt
	}
	// A quote that cannot be sent is refused before the batches that precede it.
	upload.FirstRecord, upload.Records = 1, nil
	if _, err := p.encode(&upload.Message); err != nil {
		return Uploaded{}, err
	}
	u := uploader{Upload: upload, producer: p}
	err := ReadLog(log, func(chunk []byte) error { return u.add(ctx, chunk) })
	if err == nil {
		err = u.flush(ctx, true)
	}
	return u.sent, err
}

type uploader struct {
	Upload
	producer *Producer
	batch    decode.Batch
	sent     Uploaded

	pending []byte
	count   int
}

func (u *uploader) add(ctx context.Context, chunk []byte) error {
	if err := u.batch.Unmarshal(chunk); err != nil {
		return err
	}
	start := 0
	for i := range u.batch.Records {
		record := chunk[start:u.batch.Records[i].End]
		start += len(record)
		if u.count > 0 && (u.count == u.BatchRecords || len(u.pending)+len(record) > maxUploadBatch || u.atQuote()) {
			if err := u.flush(ctx, u.atQuote()); err != nil {
				return err
			}
		}
		u.pending, u.count = append(u.pending, record...), u.count+1
	}
	return nil
}

func (u *uploader) atQuote() bool { return u.sent.Records+uint64(u.count) == u.QuotedRecords }

// flush sends the pending records, with the quote if asked to and that has not gone yet.
func (u *uploader) flush(ctx context.Context, withQuote bool) error {
	var m Message
	if withQuote {
		m, u.Message = u.Message, Message{Host: u.Host, BootID: u.BootID, Banks: u.Banks}
	}
	m.Host, m.BootID, m.FirstRecord, m.Records, m.Banks = u.Host, u.BootID, u.sent.Records+1, u.pending, nil
	if m.FirstRecord == 1 {
		m.Banks = u.Banks
	}
	if err := u.producer.Send(ctx, m); err != nil {
		return err
	}
	u.sent.Records += uint64(u.count)
	u.sent.Messages++
	u.pending, u.count = u.pending[:0], 0
	return nil
}
