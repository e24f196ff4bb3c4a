package evidence

import (
	"slices"

	"github.com/imaflow/imaflow/decode"
)

// maxLogs is how many copies of a boot's log are followed: the first, and the newest.
const maxLogs = 8

// A log is one copy of a boot's records from the first, as far as they have no gap.
type log struct {
	text []byte
	// ends holds the offset just past each record.
	ends []int
}

func (l *log) len() uint64 { return uint64(len(l.ends)) }

func (l *log) prefix(records uint64) []byte { return l.text[:l.ends[records-1]] }

// assemble returns a log for each message that starts one, the newest first. As in a processor, the
// first copy of a record stands.
func assemble(messages []*message) (logs []*log) {
	var batch decode.Batch
	for _, m := range messages {
		if len(m.Records) == 0 || batch.Unmarshal(m.Records) != nil {
			continue
		}
		if m.FirstRecord == 1 {
			if len(logs) == maxLogs {
				logs = slices.Delete(logs, 1, 2)
			}
			logs = append(logs, new(log))
		}
		for _, l := range logs {
			l.extend(m, batch.Records)
		}
	}
	slices.Reverse(logs)
	return logs
}

func (l *log) extend(m *message, records []decode.Record) {
	start := 0
	for i, record := range records {
		if m.FirstRecord+uint64(i) == l.len()+1 {
			l.text = append(l.text, m.Records[start:record.End]...)
			l.ends = append(l.ends, len(l.text))
		}
		start = record.End
	}
}
