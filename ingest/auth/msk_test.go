package auth

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sasl/aws"
)

// The brokers' names are only signed. Nothing is sent to them.
func TestMSKSignatureEqualsFranzGos(t *testing.T) {
	t.Setenv("AWS_REGION", "ap-south-2")
	for _, host := range []string{
		"b-1.example.kafka.eu-west-1.amazonaws.com", "boot-x.c1.kafka-serverless.us-gov-east-1.amazonaws.com",
		"b-2.example.kafka.cn-north-1.amazonaws.com.cn", "b-3.my-cluster-1.kafka.us-east-2.api.aws", "kafka.example",
	} {
		for _, token := range []string{"", "a+b/c d=="} {
			theirs := aws.Auth{AccessKey: "ID", SecretKey: "se/cret", SessionToken: token, UserAgent: "imaflow"}
			_, want, err := theirs.AsManagedStreamingIAMMechanism().Authenticate(t.Context(), host+":9098")
			var fields map[string]string
			if err != nil || json.Unmarshal(want, &fields) != nil {
				t.Fatal(err)
			}
			signedAt, _ := time.Parse("20060102T150405Z", fields["x-amz-date"])
			if got, err := (awsKeys{"ID", "se/cret", token}).signConnect(host, signedAt); string(got) != string(want) {
				t.Errorf("got %s, %v\nwant %s", got, err, want)
			}
		}
	}
}
