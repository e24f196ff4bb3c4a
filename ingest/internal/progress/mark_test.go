package progress

import (
	"fmt"
	"testing"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

func TestTheLargestMarkFitsKafkaAndIsReadBack(t *testing.T) {
	mark := Mark{Commit: 7, Read: Never, ReadTime: Never}
	for i := range 10_000 {
		mark.Held.Add(fmt.Sprint("host-", i), int64(20_000-i))
	}
	if n := len(mark.Metadata()); n > 4096 {
		t.Errorf("%d bytes of metadata", n)
	}
	if got := parseMark(7, mark.Metadata()); got != mark || got.Held.Oldest("host-9999") != 10_001 {
		t.Errorf("read back %v", got)
	}
}

func TestForeignMetadataSaysNothing(t *testing.T) {
	for _, metadata := range []string{"", "AgI", "imaflow-2 AgI", markPrefix, markPrefix + "AgIB", markPrefix + "AgI!"} {
		if got := parseMark(7, metadata); got != (Mark{Commit: 7, Read: 7}) {
			t.Errorf("%q gave %v", metadata, got)
		}
	}
}

func TestTheEpochAndSightAreReadBackBesideWhatIsHeld(t *testing.T) {
	for _, held := range []Held{{}, {0: 900}, {5: 900}, {0: 800, 5: 900}} {
		for _, epoch := range []fetch.Epoch{0, 1, 77} {
			for _, sight := range []Sight{{}, {Known: true}, {Known: true, Offset: 12, Time: 1100, Strays: AllStrays}} {
				mark := Mark{Commit: 7, Read: 9, ReadTime: 1000, Held: held, Epoch: epoch, Sight: sight}
				if got := parseMark(7, mark.Metadata()); got != mark {
					t.Errorf("epoch %d came back as %d, %+v as %+v, and held times as %v", epoch, got.Epoch, sight, got.Sight, got.Held[:6])
				}
			}
		}
	}
}
