package column

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/ClickHouse/ch-go/proto"
)

// sent returns a column's bytes, which must not depend on how it is sent or how often.
func sent(t *testing.T, c Column) []byte {
	t.Helper()
	size, rows := c.Size(), c.Rows()
	var written bytes.Buffer
	w := proto.NewWriter(&written, new(proto.Buffer))
	c.WriteColumn(w)
	if _, err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	var encoded proto.Buffer
	c.EncodeColumn(&encoded)
	if !bytes.Equal(written.Bytes(), encoded.Buf) || c.Size() != size || c.Rows() != rows {
		t.Fatalf("%T changed when it was sent", c)
	}
	return encoded.Buf
}

func TestColumnsAgreeWithChGo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	lengths := []int{0, 0, 1, 9, shortLength, shortLength + 1, maxUnbroken, maxUnbroken + 1, chunkSize, 3 * chunkSize}
	var (
		flag       Bool
		small      UInt32
		large      Int64
		text       String
		runs       Runs
		dictionary Dictionary
	)
	for range 10 {
		var (
			wantFlag  proto.ColBool
			wantSmall proto.ColUInt32
			wantLarge proto.ColInt64
			wantText  proto.ColStr
			values    []string
		)
		for range 200 {
			n := random.Int64() * random.Int64N(2)
			value := strings.Repeat(string(rune('a'+n%3)), lengths[random.IntN(len(lengths))])
			repeats := 1 + random.IntN(3)
			if len(value) < 2 && random.IntN(20) == 0 {
				repeats = chunkSize + 1
			}
			for range repeats {
				flag.Append(n > 0)
				wantFlag.Append(n > 0)
				small.Append(uint32(n))
				wantSmall.Append(uint32(n))
				large.Append(-n)
				wantLarge.Append(-n)
				text.Append([]byte(value))
				wantText.Append(value)
				runs.AppendString(value)
				dictionary.Append([]byte(value))
				values = append(values, value)
			}
			if random.IntN(100) == 0 { // A failed flush.
				sent(t, &text)
				sent(t, &small)
			}
		}
		for got, want := range map[Column]proto.ColInput{&flag: &wantFlag, &small: &wantSmall, &large: &wantLarge, &text: &wantText} {
			var b proto.Buffer
			want.EncodeColumn(&b)
			if got.Rows() != want.Rows() || got.Size() != len(b.Buf) || !bytes.Equal(sent(t, got), b.Buf) {
				t.Fatalf("%T differs", got)
			}
			got.Reset()
		}
		for _, c := range []Column{&runs, &dictionary} {
			read := new(proto.ColStr).LowCardinality()
			err := read.DecodeColumn(proto.NewReader(bytes.NewReader(sent(t, c))), c.Rows())
			if err != nil || !slices.Equal(read.Values, values) {
				t.Fatalf("%T reads back wrong: %v", c, err)
			}
			c.Reset()
		}
	}
}

func TestABurstLeavesNoMemoryBehind(t *testing.T) {
	var c String
	checkpoint, before := make([]byte, 50_000), liveBytes()
	for range 1000 {
		c.Append(checkpoint)
	}
	size := c.Size()
	if held := liveBytes() - before; held > size+size/20 {
		t.Errorf("%d bytes take %d", size, held)
	}
	c.Reset()
	if held := liveBytes() - before; held > size/100 {
		t.Errorf("%d bytes are still held", held)
	}
	runtime.KeepAlive(&c)
}
