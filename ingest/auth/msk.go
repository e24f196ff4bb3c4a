package auth

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strings"
	"time"
)

// regionInName finds the region in a name such as b-1.example.kafka.eu-west-1.amazonaws.com.
var regionInName = regexp.MustCompile(`\.([a-z]+(?:-[a-z]+)+-\d+)\.(?:amazonaws|api)\.`)

// signConnect returns the request to connect to an MSK broker, under AWS's Signature Version 4.
// It is signed here so that the agent links no second Kafka library. A test compares it with franz-go's.
func (k awsKeys) signConnect(host string, now time.Time) ([]byte, error) {
	const algorithm = "AWS4-HMAC-SHA256"
	region := cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	if found := regionInName.FindStringSubmatch(strings.ToLower(host)); found != nil {
		region = found[1]
	} else if region == "" {
		return nil, fmt.Errorf("the broker's name %q shows no AWS region: set AWS_REGION", host)
	}
	stamp := now.UTC().Format("20060102T150405Z")
	day, _, _ := strings.Cut(stamp, "T")
	scopeParts := []string{day, region, "kafka-cluster", "aws4_request"}
	scope := strings.Join(scopeParts, "/")

	query := url.Values{
		"Action": {"kafka-cluster:Connect"}, "X-Amz-Algorithm": {algorithm}, "X-Amz-Credential": {k.AccessKeyID + "/" + scope},
		"X-Amz-Date": {stamp}, "X-Amz-Expires": {"900"}, "X-Amz-SignedHeaders": {"host"},
	}
	if k.SessionToken != "" {
		query.Set("X-Amz-Security-Token", k.SessionToken)
	}
	request := fmt.Appendf(nil, "GET\n/\n%s\nhost:%s\n\nhost\n%x", strings.ReplaceAll(query.Encode(), "+", "%20"), host, sha256.Sum256(nil))
	statement := fmt.Sprintf("%s\n%s\n%s\n%x", algorithm, stamp, scope, sha256.Sum256(request))

	// Each part of the scope narrows the key, and the last key signs the statement.
	secret := []byte("AWS4" + k.SecretAccessKey)
	for _, text := range append(scopeParts, statement) {
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte(text))
		secret = mac.Sum(nil)
	}
	fields := map[string]string{"version": "2020_10_22", "host": host, "user-agent": "imaflow", "x-amz-signature": hex.EncodeToString(secret)}
	for name := range query {
		fields[strings.ToLower(name)] = query.Get(name)
	}
	return json.Marshal(fields)
}
