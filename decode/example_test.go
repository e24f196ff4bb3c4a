package decode_test

import (
	"fmt"
	"log"
	"os"

	"github.com/imaflow/imaflow/decode"
)

func Example() {
	list, err := os.ReadFile("../testdata/corpus/clear-rename-6.12/binary_runtime_measurements")
	if err != nil {
		log.Fatal(err)
	}
	var (
		batch   decode.Batch
		content decode.Content
		event   decode.Event
	)
	if err := batch.Unmarshal(list); err != nil {
		log.Fatal(err)
	}
	for _, record := range batch.Records[:3] {
		// Nothing in a violation is covered by the PCR.
		if record.Content(&content); !content.DM || record.Violation {
			continue
		}
		if err := event.Unmarshal(content.Name, content.Buffer); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%v %s\n", event.Kind, event.Device.Name)
		for _, target := range event.Targets {
			fmt.Printf("  %d sectors of %s\n", target.Len, target.Name)
		}
	}
	// Output:
	// load one
	//   2048 sectors of linear
	// resume one
}
