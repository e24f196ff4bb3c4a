package main

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestSend(t *testing.T) {
	broker := servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic(ingest.TopicLogs, 1)
	send := func(capture fixture.Capture, log []byte, args ...string) (string, error) {
		command := exec.Command(servers.Binary(t, "imaflow"), append([]string{"send", "--brokers", broker.Brokers, "--boot-id", "b"}, args...)...)
		command.Dir, command.Stdin = capture.Dir, bytes.NewReader(log)
		output, err := command.CombinedOutput()
		return string(output), err
	}

	lifecycle := fixture.Named("lifecycle-6.12")
	log, quote := lifecycle.Log(t), lifecycle.Quotes(t)[0]
	if output, err := send(lifecycle, log[:len(log)-5], "--host", "cut", "--batch-size", "1", "-"); err == nil || !strings.Contains(output, "record 151") {
		t.Errorf("a log cut short: %v, %s", err, output)
	}
	if output, err := send(lifecycle, log, "--host", "mid-run", "--quote", quote.Message, "--signature", quote.Signature, "-"); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	if output, err := send(fixture.Named("hash-sha512-6.12"), nil, "--host", "sha512", "--batch-size", "10",
		"--quote", "quote.msg", "--signature", "quote.sig", "--pcr-values", "quote.pcrs", "ascii_runtime_measurements"); err != nil {
		t.Fatalf("%v: %s", err, output)
	}

	want := []string{
		"mid-run first-record=1 banks=sha1,sha256 quote",
		fmt.Sprint("mid-run first-record=", quote.Records+1),
		"sha512 first-record=1 banks=sha256,sha512",
		"sha512 first-record=11 quote pcr-values",
	}
	var got []string
	client := broker.Client(kgo.ConsumeTopics(ingest.TopicLogs))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for len(got) < len(want) && ctx.Err() == nil {
		for _, record := range client.PollFetches(ctx).Records() {
			summary := string(record.Key)
			for _, header := range record.Headers {
				switch header.Key {
				case "first-record", "banks":
					summary += " " + header.Key + "=" + string(header.Value)
				case "quote", "pcr-values":
					summary += " " + header.Key
				}
			}
			got = append(got, summary)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the topic holds %q, want %q", got, want)
	}
}
