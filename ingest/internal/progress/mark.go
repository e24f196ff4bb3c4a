package progress

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"math"
	"strings"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

// Never is the time of a message that does not exist. Times are Unix milliseconds.
const Never = math.MaxInt64

const (
	markPrefix = "imaflow-1 "
	// buckets keeps a mark under the 4,096 bytes of metadata that Kafka allows.
	buckets = 256
)

// Held gives the time of the oldest message held back in each of a few groups of hosts.
// With one time for all, a fleet would be released one host after another.
type Held [buckets]int64

func bucketOf(host string) int { return int(crc32.ChecksumIEEE([]byte(host)) % buckets) }

// Add notes a held message.
func (h *Held) Add(host string, time int64) { h.lower(bucketOf(host), max(time, 1)) }

func (h *Held) lower(bucket int, time int64) {
	if time != 0 && (h[bucket] == 0 || time < h[bucket]) {
		h[bucket] = time
	}
}

// Oldest returns a time that no held message of the host is older than, or Never.
func (h *Held) Oldest(host string) int64 {
	if time := h[bucketOf(host)]; time != 0 {
		return time
	}
	return Never
}

// Strays has a bit for each of a few groups of hosts.
type Strays uint64

// AllStrays has every host.
const AllStrays = ^Strays(0)

// Add notes a host.
func (s *Strays) Add(host string) { *s |= 1 << (bucketOf(host) % 64) }

// Has reports whether the host, or another of its group, was noted.
func (s Strays) Has(host string) bool { return s&(1<<(bucketOf(host)%64)) != 0 }

// Sight is how far a partition has been looked at, which may be further than it is stored.
type Sight struct {
	// Known is false in the marks of an operator, and of the first release.
	Known bool
	// Every message before Offset has been looked at. Time is that of the last of them.
	Offset, Time int64
	// Strays are the hosts that have been seen in this generation, and may have used another partition too.
	Strays Strays
}

// Mark is how far one partition has come.
type Mark struct {
	// Commit is where to start again: every message before it is stored.
	Commit int64
	// Every message before Read is stored or held back. ReadTime is that of the last of them.
	Read, ReadTime int64
	Held           Held
	// Epoch is that of the same message. It lets the partition's next reader notice a truncation.
	Epoch fetch.Epoch
	Sight Sight
}

// Metadata returns the text to commit with m.Commit.
func (m *Mark) Metadata() string {
	data := binary.AppendVarint(binary.AppendVarint(nil, m.Read), m.ReadTime)
	// These go as entries for bucket 0 that its own entry then replaces, so that the processors
	// of the first release can read the mark.
	var extras []int64
	if s := &m.Sight; s.Known {
		extras = []int64{int64(m.Epoch), s.Offset - m.Read, s.Time - m.ReadTime, int64(s.Strays)}
	} else if m.Epoch != 0 {
		extras = []int64{int64(m.Epoch)}
	}
	for _, extra := range extras {
		data = binary.AppendVarint(append(data, 0), extra)
	}
	for bucket, oldest := range m.Held {
		if oldest != 0 || bucket == 0 && len(extras) > 0 {
			data = binary.AppendVarint(append(data, byte(bucket)), m.ReadTime-oldest)
		}
	}
	return markPrefix + base64.RawStdEncoding.EncodeToString(data)
}

// parseMark takes metadata that is not a mark's to say nothing: an operator set that offset.
func parseMark(commit int64, metadata string) Mark {
	text, ok := strings.CutPrefix(metadata, markPrefix)
	data, err := base64.RawStdEncoding.DecodeString(text)
	next := func() int64 {
		value, n := binary.Varint(data)
		data, ok = data[max(n, 0):], ok && n > 0
		return value
	}
	m := Mark{Commit: commit, Read: next(), ReadTime: next()}
	var first []int64
	for ok && len(data) > 0 {
		bucket := data[0]
		data = data[1:]
		value := next()
		if m.Held[bucket] = m.ReadTime - value; bucket == 0 {
			first = append(first, value)
		}
	}
	if len(first) > 1 {
		m.Epoch = fetch.Epoch(first[0])
	}
	if len(first) > 4 {
		m.Sight = Sight{Known: true, Offset: m.Read + first[1], Time: m.ReadTime + first[2], Strays: Strays(first[3])}
	}
	if !ok || err != nil {
		return Mark{Commit: commit, Read: commit}
	}
	return m
}
