package embedded

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Places in a record batch.
const (
	lengthAt, lengthCoversFrom = 8, 12
	crcAt, crcCoversFrom       = 17, 21
	codecBits, appendTimeBit   = 0x07, 0x08
)

var (
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
	decompressor = kgo.DefaultDecompressor()
	// A batch that came compressed may fit the size limit only so.
	compressor, _ = kgo.DefaultCompressor(kgo.ZstdCompression())
)

// stampAppendTime gives messages the broker's time on topics with
// message.timestamp.type=LogAppendTime, a setting that kfake stores but ignores.
func stampAppendTime(cluster *kfake.Cluster) {
	cluster.ControlKey(kmsg.Produce.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		now := time.Now().UnixMilli()
		for _, topic := range request.(*kmsg.ProduceRequest).Topics {
			if !wantsAppendTime(cluster, topic) {
				continue
			}
			for i, partition := range topic.Partitions {
				topic.Partitions[i].Records = restamp(partition.Records, now)
			}
		}
		return nil, nil, false
	})
}

func wantsAppendTime(cluster *kfake.Cluster, topic kmsg.ProduceRequestTopic) bool {
	var info *kfake.TopicInfo
	if topic.Topic != "" {
		info = cluster.TopicInfo(topic.Topic)
	} else {
		info = cluster.TopicIDInfo(topic.TopicID)
	}
	if info == nil {
		return false
	}
	kind := info.Configs["message.timestamp.type"]
	return kind != nil && *kind == "LogAppendTime"
}

// restamp sets each record's time. It cannot just mark the batch, as Kafka does, because kfake
// would then alter it without renewing its checksum. A damaged batch is returned as it came.
func restamp(raw []byte, now int64) []byte {
	var batch kmsg.RecordBatch
	if batch.ReadFrom(raw) != nil || uint32(batch.CRC) != crc32.Checksum(raw[crcCoversFrom:], castagnoli) {
		return raw
	}
	codec := kgo.CompressionCodecType(batch.Attributes & codecBits)
	records, err := decompressor.Decompress(batch.Records, codec)
	if err != nil {
		return raw
	}
	records, ok := zeroTimeDeltas(records)
	if !ok {
		return raw
	}
	if codec != kgo.CodecNone {
		records, codec = compressor.Compress(new(bytes.Buffer), records)
	}
	batch.Records = records
	batch.Attributes = batch.Attributes&^(codecBits|appendTimeBit) | int16(codec)
	batch.FirstTimestamp, batch.MaxTimestamp = now, now
	out := batch.AppendTo(make([]byte, 0, len(raw)))
	binary.BigEndian.PutUint32(out[lengthAt:], uint32(len(out)-lengthCoversFrom))
	binary.BigEndian.PutUint32(out[crcAt:], crc32.Checksum(out[crcCoversFrom:], castagnoli))
	return out
}

// zeroTimeDeltas rewrites records, each of which starts with its length, an attribute byte and its time delta.
func zeroTimeDeltas(src []byte) (dst []byte, ok bool) {
	dst = make([]byte, 0, len(src))
	for len(src) > 0 {
		length, n := binary.Varint(src)
		if n <= 0 || length < 2 || length > int64(len(src)-n) {
			return nil, false
		}
		record := src[n : n+int(length)]
		src = src[n+len(record):]
		if _, n = binary.Varint(record[1:]); n <= 0 {
			return nil, false
		}
		rest := record[1+n:]
		dst = binary.AppendVarint(dst, int64(2+len(rest)))
		dst = append(append(dst, record[0], 0), rest...)
	}
	return dst, true
}
