package evidence

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/topic"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startKafka(t *testing.T) (*servers.Broker, Config, *ingest.Producer) {
	broker := servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic(ingest.TopicLogs, 1)
	config := Config{Cluster: ingest.Cluster{Brokers: []string{broker.Brokers}}}
	producer := ingest.NewProducer(config.Cluster)
	t.Cleanup(producer.Close)
	return broker, config, producer
}

func TestARealLogComesBackAsItWasSent(t *testing.T) {
	_, config, producer := startKafka(t)
	c := fixture.Named("uefi-6.12")
	key, err := verify.ParseKey(c.Read(t, "ak.pem"))
	must(t, err)
	all := c.Number(t, "runtime_measurements_count")
	for _, sent := range []struct {
		host, log, quote, nonce string
		attested                uint64
	}{
		{"binary", "binary_runtime_measurements", "quote", "nonce.hex", all},
		{"ascii", "ascii_runtime_measurements", "quote", "nonce.hex", all},
		{"ahead", "binary_runtime_measurements", "quote-1", "quote-1.nonce.hex", c.Number(t, "quote-1.count")},
		{"wrong-nonce", "binary_runtime_measurements", "quote", "quote-1.nonce.hex", 0},
	} {
		nonce, err := hex.DecodeString(c.Text(t, sent.nonce))
		must(t, err)
		values, err := verify.ParsePCRValues(c.Read(t, sent.quote+".pcrs"))
		must(t, err)
		log := c.Read(t, sent.log)
		_, err = producer.Upload(t.Context(), bytes.NewReader(log), ingest.Upload{BatchRecords: 3, Message: ingest.Message{
			Host: sent.host, BootID: "boot", Quote: c.Read(t, sent.quote+".msg"), Signature: c.Read(t, sent.quote+".sig"),
			Nonce: nonce, PCRValues: []byte(values.String()), Key: c.Read(t, "ak.tpm2b"),
		}})
		must(t, err)

		status := verify.HostStatus{Host: sent.host, BootID: "boot"}
		if _, err := Collect(t.Context(), config, status); err == nil {
			t.Errorf("%s: took a key that no processor has accepted", sent.host)
		}
		status.KeyFingerprint = key.Fingerprint()
		b, err := Collect(t.Context(), config, status)
		must(t, err)
		if whole := sent.host != "ahead"; b.AttestedRecords != sent.attested || !bytes.HasPrefix(log, b.Log) || whole != (len(b.Log) == len(log)) {
			t.Errorf("%s: %d records attested, %d of %d bytes", sent.host, b.AttestedRecords, len(b.Log), len(log))
		}
		if !bytes.Equal(bytes.TrimSpace(b.Key.PEM()), bytes.TrimSpace(c.Read(t, "ak.pem"))) {
			t.Errorf("the key is\n%s", b.Key.PEM())
		}
	}
}

func TestOnlyAFirmwareLogThatTheQuoteProvesIsExported(t *testing.T) {
	_, config, producer := startKafka(t)
	read := func(capture, name string) []byte {
		data, err := os.ReadFile(filepath.Join(fixture.Root(), "testdata", "boot", capture, name))
		must(t, err)
		return data
	}
	const own, firmware = "secureboot-grub", "binary_bios_measurements"
	values, err := verify.ParsePCRValues(read(own, "pcrs.json"))
	must(t, err)
	key, err := verify.ParseKey(read(own, "ak.pem"))
	must(t, err)
	must(t, producer.Send(t.Context(), ingest.Message{
		Host: "a", BootID: "boot", FirstRecord: 1, Records: read(own, "binary_runtime_measurements"), FirmwareLog: read(own, firmware),
		Quote: read(own, "quote.msg"), Signature: read(own, "quote.sig"), PCRValues: []byte(values.String()), Key: read(own, "ak.pem"),
	}, ingest.Message{Host: "a", BootID: "boot", FirstRecord: 1, FirmwareLog: read("secureboot-off", firmware)}))
	b, err := Collect(t.Context(), config, verify.HostStatus{Host: "a", BootID: "boot", KeyFingerprint: key.Fingerprint()})
	must(t, err)
	if b.AttestedRecords == 0 || !bytes.Equal(b.FirmwareLog, read(own, firmware)) {
		t.Errorf("%d records are attested, with a firmware log of %d bytes", b.AttestedRecords, len(b.FirmwareLog))
	}
}

func TestALogIsFoundFarBackAndOnItsOldPartition(t *testing.T) {
	broker, config, producer := startKafka(t)
	fleet := bench.NewFleet(bench.Config{Hosts: 8, Mix: bench.Steady})
	fleet.SetBeacon([]byte("a-beacon"))
	moves := func(h *bench.Host) bool { return topic.PartitionOf([]byte(h.ID), 2) == 1 }
	host := fleet.Hosts[slices.IndexFunc(fleet.Hosts, moves)]
	config.KeyDir = t.TempDir()
	must(t, os.WriteFile(filepath.Join(config.KeyDir, host.ID+".pem"), host.PublicKey(), 0o600))
	var log []byte
	status := verify.HostStatus{Host: host.ID}
	sendAndCollect := func(producer *ingest.Producer) {
		t.Helper()
		m := host.Next()
		must(t, producer.Send(t.Context(), ingest.Message{
			Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Quote: m.Quote, Signature: m.Signature, Beacon: m.Beacon,
		}))
		log, status.BootID, status.AttestedRecords = append(log, m.Records...), m.BootID, status.AttestedRecords+uint64(m.Count)
		b, err := Collect(t.Context(), config, status)
		must(t, err)
		if b.AttestedRecords != status.AttestedRecords || !bytes.Equal(b.Log, log) || !b.check().NonceChecked {
			t.Errorf("%d of %d records are attested", b.AttestedRecords, status.AttestedRecords)
		}
	}
	sendAndCollect(producer)
	must(t, producer.Send(t.Context(), slices.Repeat([]ingest.Message{{Host: "other", BootID: "boot", FirstRecord: 1}}, 4*firstWindow)...))
	sendAndCollect(producer)

	broker.AddPartitions(ingest.TopicLogs, 2)
	later := ingest.NewProducer(config.Cluster)
	defer later.Close()
	status.Position.Partition = 1
	host.Plant(bench.WeakCipher)
	sendAndCollect(later)
}
