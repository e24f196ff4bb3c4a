package main

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/ingest/evidence"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

func init() {
	register("evidence", "Export a host's key, quote and log, for imaflow verify to check with no server.", &evidenceCommand{})
}

type evidenceCommand struct {
	Out    string                `placeholder:"DIR" help:"A new or empty directory for the files (default: evidence-HOST)."`
	Keys   string                `placeholder:"DIR" help:"The processors' key directory, for a host that does not send its key as imaflow-agent does."`
	Kafka  flags.Kafka           `embed:""`
	Server clickhouseServerFlags `embed:""`

	Host string `arg:"" help:"A host id."`
}

func (c *evidenceCommand) Help() string {
	return `Reads the log of the host's present boot back from Kafka, with the newest quote that attests it, and prints the command that checks them.

Exits 0; 1 if the files were written but the quote does not attest the log; 2 if there are none, as when Kafka no longer keeps the records.`
}

func (c *evidenceCommand) Run(ctx context.Context) error {
	dir := cmp.Or(c.Out, "evidence-"+url.QueryEscape(c.Host))
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty: name another directory with --out", dir)
	}
	config, err := c.Server.config()
	if err != nil {
		return err
	}
	status, err := sink.ReadHostStatus(ctx, config, c.Host)
	if err != nil {
		return serverText(err)
	}
	cluster, err := c.Kafka.Cluster()
	if err != nil {
		return fmt.Errorf("whole logs are kept only in Kafka: %w", err)
	}
	bundle, err := evidence.Collect(ctx, evidence.Config{Cluster: cluster, KeyDir: c.Keys}, status)
	if err != nil {
		return serverText(err)
	}
	files, command := evidenceFiles(bundle)
	account := describeEvidence(bundle, &status) + "\nIn this directory, run:\n\n    " + command + "\n"
	files["README"] = []byte(account)
	if err := writeFiles(dir, files); err != nil {
		return err
	}
	fmt.Printf("Wrote %s\n\n%s", printable(dir), account)
	if bundle.AttestedRecords == 0 {
		return program.ErrFindings
	}
	return nil
}

// evidenceFiles returns the files by name, and the command that checks them.
func evidenceFiles(b *evidence.Bundle) (map[string][]byte, string) {
	files, command := map[string][]byte{}, []string{"imaflow", "verify"}
	if len(b.Nonce) > 0 {
		nonce := hex.EncodeToString(b.Nonce)
		files["nonce.hex"], command = []byte(nonce+"\n"), append(command, "--require-attested", "--nonce", nonce)
	}
	for _, file := range []struct {
		flag, name string
		content    []byte
	}{
		{"--key", "ak.pem", b.Key.PEM()},
		{"--quote", "quote.msg", b.Quote},
		{"--signature", "quote.sig", b.Signature},
		{"--pcr-values", "pcr-values", []byte(b.PCRValues.String())},
		{"--firmware-log", "binary_bios_measurements", b.FirmwareLog},
		{"--cmdline", "cmdline", b.Cmdline},
	} {
		if len(file.content) > 0 {
			files[file.name], command = file.content, append(command, file.flag, file.name)
		}
	}
	if len(b.BeaconText) > 0 {
		files["beacon"] = b.BeaconText
	}
	files["ima.log"] = b.Log
	return files, strings.Join(append(command, "ima.log"), " ")
}

func describeEvidence(b *evidence.Bundle, status *verify.HostStatus) string {
	text := fmt.Sprintf("Host   %s\nBoot   %s\nKey    %s\nQuote  sent at %s\nLog    %s, of which the quote attests %d\n",
		printable(status.Host), printable(status.BootID), b.Key.Fingerprint(), b.Sent.Format(time.RFC3339), count(b.Records, "record"), b.AttestedRecords)
	switch {
	case b.AttestedRecords == 0:
		text += "\nNo quote attests this log. These are the newest that the host sent.\n"
	case b.AttestedRecords < status.AttestedRecords:
		text += fmt.Sprintf("\nThis is not all: the database has %d attested records, but Kafka holds no proof of the rest.\n", status.AttestedRecords)
	case b.Records < status.Records:
		text += fmt.Sprintf("\nLeft out: %s that no quote covers yet.\n", count(status.Records-b.Records, "later record"))
	}
	if status.Status == verify.Broken {
		text += "\nThe log that the host has sent has a gap, or does not match its TPM: see imaflow status.\n"
	}
	if status.PendingBootID != "" {
		text += "\nThe host has since claimed another boot, which no quote has attested.\n"
	}
	return text + "\nThese files do not prove whose key this is: compare its fingerprint with your own record of the host.\n"
}

func writeFiles(dir string, files map[string][]byte) error {
	err := os.MkdirAll(dir, 0o750)
	for name, content := range files {
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), content, 0o640)
		}
	}
	if err != nil {
		return errors.New("cannot write the evidence: " + printable(err.Error()))
	}
	return nil
}
