package sink_test

import (
	"context"
	"log"
	"os"
	"time"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

func Example() {
	store := sink.NewJSONLines(os.Stdout) // Or sink.OpenClickHouse.
	buffer := store.NewBuffer()

	// A buffer is what verify.Engine.Round reports to.
	origin := verify.Origin{Host: "db-1", BootID: "b", Generation: 1, Stream: 7, Branch: 7, Time: time.Unix(0, 0)}
	buffer.Watermark(&verify.Watermark{Origin: origin, PCR: 10, Record: 151})

	if err := buffer.FlushRows(context.Background()); err != nil {
		log.Fatal(err)
	}
	// Output:
	// {"type":"watermark","host":"db-1","boot_id":"b","generation":1,"stream":"7","branch":"7","record":151,"pcr":10,"time":"1970-01-01T00:00:00Z"}
}
