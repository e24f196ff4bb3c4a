package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/decode/ek"
)

func init() {
	register("ek", "Print the fingerprint of an endorsement key's certificate, and check its chain.", &ekCommand{})
}

type ekCommand struct {
	Certificate string `arg:"" name:"cert" help:"The certificate, as PEM or as read from the TPM, or - for standard input."`

	Roots string `required:"" placeholder:"DIR" help:"The vendors' roots, and the authorities below them."`
	At    string `placeholder:"DATE" help:"Check the dates as of this day or RFC 3339 time (default: now)."`
	JSON  bool   `help:"Print one JSON object."`
}

func (c *ekCommand) Help() string {
	return `Exits 0 if the certificate chains to a self-signed one in DIR, and 1 if not. The fingerprint is what the inventory's ek column takes.

    imaflow ek --roots tpm-roots/ ek.crt`
}

func (c *ekCommand) Run() error {
	at, err := c.time()
	if err != nil {
		return err
	}
	roots, err := readEKRoots("--roots", c.Roots)
	if err != nil {
		return err
	}
	certificates, err := c.read()
	if err != nil {
		return err
	}
	// A chain may have been saved with its root first.
	own := certificates[max(0, slices.IndexFunc(certificates, func(c *ek.Certificate) bool { return !c.IsAuthority() }))]
	result := struct {
		Fingerprint string `json:"fingerprint"`
		Chains      bool   `json:"chains"`
		Reason      string `json:"reason,omitempty"`
	}{Fingerprint: own.Fingerprint.String(), Chains: true}
	answer := "yes"
	if err := roots.Verify(own, certificates, at); err != nil {
		result.Chains, result.Reason, answer = false, err.Error(), "no: "+err.Error()
	}
	if c.JSON {
		err = json.NewEncoder(os.Stdout).Encode(result)
	} else {
		_, err = fmt.Printf("fingerprint  %s\nchains       %s\n", result.Fingerprint, answer)
	}
	if err == nil && !result.Chains {
		return program.ErrFindings
	}
	return err
}

func (c *ekCommand) time() (time.Time, error) {
	if c.At == "" {
		return time.Now(), nil
	}
	for _, layout := range []string{time.DateOnly, time.RFC3339, time.DateTime} {
		if at, err := time.Parse(layout, c.At); err == nil && !at.IsZero() {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("--at %q: write a day such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z", c.At)
}

func (c *ekCommand) read() (certificates []*ek.Certificate, err error) {
	file := os.Stdin
	if c.Certificate != "-" {
		if file, err = os.Open(c.Certificate); err != nil {
			return nil, err
		}
		defer file.Close()
	}
	data, err := io.ReadAll(io.LimitReader(file, ek.MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	if certificates, err = ek.Parse(data); err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return certificates, nil
}

func readEKRoots(flag, dir string) (*ek.Roots, error) {
	if info, err := os.Stat(dir); err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	} else if !info.IsDir() {
		return nil, fmt.Errorf("%s: %s is not a directory: put the file in one", flag, dir)
	}
	roots, err := ek.ReadRoots(os.DirFS(dir))
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", flag, dir, err)
	}
	return roots, nil
}
