package ingest_test

import (
	"fmt"

	"github.com/imaflow/imaflow/ingest"
)

func ExampleMessage_Headers() {
	heartbeat := ingest.Message{Host: "web-1", BootID: "6f1c0d0e", FirstRecord: 152}
	for _, header := range heartbeat.Headers() {
		fmt.Printf("%s=%s\n", header.Key, header.Value)
	}
	// Output:
	// version=1
	// boot-id=6f1c0d0e
	// first-record=152
}
