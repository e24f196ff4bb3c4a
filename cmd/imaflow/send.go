package main

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

func init() { register("send", "Send a saved log to Kafka, as its host would.", &sendCommand{}) }

type sendCommand struct {
	Log string `arg:"" help:"A binary or ASCII IMA log from record 1, or - for standard input."`

	Host       string `required:"" placeholder:"ID" help:"The host's id."`
	BootID     string `required:"" placeholder:"ID" help:"The boot's id (/proc/sys/kernel/random/boot_id)."`
	BatchSize  int    `default:"1000" placeholder:"N" help:"Most records in a message (${default})."`
	Banks      string `placeholder:"LIST" help:"PCR banks to replay, if a later quote needs others than SHA-256 and those of --quote."`
	bootFlags  `embed:""`
	quoteFlags `embed:""`

	Kafka flags.Kafka `embed:""`
}

func (c *sendCommand) Help() string {
	return `Reads the whole log first, and sends nothing if it is unusable. A log that does not verify is sent all the same: the verdict is the processor's. Sending a log again, or a longer one of the same boot, is safe.

    imaflow send --brokers "$BROKERS" --host web-1 --boot-id "$(cat boot_id)" \
        --quote quote.msg --signature quote.sig --nonce "$NONCE" \
        --pcr-values quote.pcrs binary_runtime_measurements`
}

func (c *sendCommand) Run(ctx context.Context) error {
	if c.BatchSize < 1 {
		return errors.New("--batch-size must be at least 1")
	}
	cluster, err := c.Kafka.Cluster()
	if err != nil {
		return err
	}
	cluster.ClientID = cmp.Or(cluster.ClientID, "imaflow-send")
	evidence, err := c.evidence()
	if err != nil {
		return err
	}
	if err := c.addTo(&evidence); err != nil {
		return err
	}
	upload, err := c.upload(&evidence)
	if err != nil {
		return err
	}
	log, err := openTwice(c.Log)
	if err != nil {
		return err
	}
	defer log.Close()
	report, err := verifyOpenLog(log, logName(c.Log), verify.FileConfig{Evidence: evidence})
	if err != nil {
		return err
	}
	if evidence.Quote != nil {
		if upload.QuotedRecords = report.MatchedRecords; upload.QuotedRecords == 0 {
			warn("the quote matches no prefix of the log; imaflow verify says why")
		}
	}
	if _, err := log.Seek(0, io.SeekStart); err != nil {
		return err
	}

	producer := ingest.NewProducer(cluster)
	defer producer.Close()
	sent, err := producer.Upload(ctx, log, upload)
	if err != nil {
		return fmt.Errorf("%w (%d of %d records were sent)", err, sent.Records, report.Records)
	}
	_, err = fmt.Printf("records sent: %d, messages: %d, records quoted: %d\n", sent.Records, sent.Messages, upload.QuotedRecords)
	return err
}

func (c *sendCommand) upload(evidence *verify.Evidence) (ingest.Upload, error) {
	m := ingest.Message{Host: c.Host, BootID: strings.TrimSpace(c.BootID), Quote: evidence.Quote, Signature: evidence.Signature, Nonce: evidence.Nonce}
	if evidence.Quote != nil {
		m.PCRValues = []byte(evidence.PCRValues.String())
	} else if len(evidence.PCRValues) > 0 {
		warn("--pcr-values is not sent without a quote")
	}
	m.FirmwareLog, m.Cmdline = evidence.FirmwareLog, evidence.Cmdline
	banks := evidence.Banks()
	if c.Banks != "" {
		more, err := verify.ParseBanks(c.Banks)
		if err != nil {
			return ingest.Upload{}, fmt.Errorf("--banks: %w", err)
		}
		banks |= more
	}
	if banks != 0 {
		// The default stays, so that a later quote of this boot can use it.
		m.Banks = []byte(banks.With(crypto.SHA256).String())
	}
	return ingest.Upload{Message: m, BatchRecords: c.BatchSize}, nil
}

// openTwice opens a log so that it can be read again, copying a pipe to a temporary file.
func openTwice(path string) (io.ReadSeekCloser, error) {
	source, err := openLog(path)
	if err != nil {
		return nil, err
	}
	if file, ok := source.(*os.File); ok {
		if _, err := file.Seek(0, io.SeekStart); err == nil {
			return file, nil
		}
	}
	defer source.Close()
	file, err := os.CreateTemp("", "imaflow-send")
	if err != nil {
		return nil, err
	}
	// Unix removes an open file at once, which also serves if the process is killed.
	copied := temporaryFile{file, os.Remove(file.Name()) == nil}
	if _, err = io.Copy(file, source); err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", logName(path), err), copied.Close())
	}
	return copied, nil
}

type temporaryFile struct {
	*os.File
	removed bool
}

func (f temporaryFile) Close() error {
	if err := f.File.Close(); err != nil || f.removed {
		return err
	}
	return os.Remove(f.Name())
}
