package verify_test

import (
	"fmt"
	"log"
	"os"

	"github.com/imaflow/imaflow/verify"
)

func ExampleFile() {
	read := func(name string) []byte {
		data, err := os.ReadFile("../testdata/corpus/template-ngv2-6.12/" + name)
		if err != nil {
			log.Fatal(err)
		}
		return data
	}
	key, err := verify.ParseKey(read("ak.pem"))
	if err != nil {
		log.Fatal(err)
	}
	file := verify.NewFile(verify.FileConfig{Key: key, Evidence: verify.Evidence{Quote: read("quote.msg"), Signature: read("quote.sig")}})
	if err := file.Add(read("binary_runtime_measurements")); err != nil {
		log.Fatal(err)
	}
	report := file.Report()
	fmt.Println(report.AttestedRecords, "of", report.Records, "records attested")
	// Output: 14 of 14 records attested
}
