package ingest

import (
	"io"

	"github.com/imaflow/imaflow/ingest/internal/savedlog"
)

// ReadLog reads a saved measurement list and passes it to chunk in pieces of whole records, which
// suit decode.Batch.Unmarshal and are valid during the call. The file may be compressed, archived
// or encoded, and may have passed through a terminal, a chat or a mail: such damage is undone where
// a record's digest proves the result. Memory does not grow with the log's length.
//
// A fault in the log is a *decode.Error that counts from the start of the unpacked file, and
// comes after the records before it were passed on. An error from chunk is returned as it is.
func ReadLog(r io.Reader, chunk func(wholeRecords []byte) error) error {
	_, err := ReadLogCountingRepairs(r, chunk)
	return err
}

// ReadLogCountingRepairs is ReadLog, and also returns how many records were restored from damaged text.
func ReadLogCountingRepairs(r io.Reader, chunk func(wholeRecords []byte) error) (int, error) {
	return savedlog.Read(r, chunk)
}
