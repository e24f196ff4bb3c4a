package sizing_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/imaflow/imaflow/bench/sizing"
)

func ExampleMeasure() {
	result, err := sizing.Measure(context.Background(), 3*time.Second)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("a core verifies %.0f dm records a second with %s\n", result.DMRecords, result.Kernel)
}
