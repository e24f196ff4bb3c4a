package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/verify"
)

// maxSmallFile is far above any key, quote or policy, and stops a wrong path from being read whole.
const maxSmallFile = 64 << 20

func readSmallFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxSmallFile+1))
	switch {
	case err != nil:
		return nil, err
	case len(data) > maxSmallFile:
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxSmallFile>>20)
	case len(data) == 0:
		return nil, fmt.Errorf("%s is empty", path)
	}
	return data, nil
}

// parseFile returns the zero value for an empty path.
func parseFile[T *verify.Key | *live.Report | *verify.Policy | verify.PCRValues | []byte](path string, parse func([]byte) (T, error)) (value T, err error) {
	if path == "" {
		return value, nil
	}
	data, err := readSmallFile(path)
	if err != nil {
		return value, err
	}
	if value, err = parse(data); err != nil {
		return value, fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

// loadPolicy also reads the files that the policy names, and prints its warnings.
func loadPolicy(path string) (*verify.Policy, error) {
	policy, err := parseFile(path, func(data []byte) (*verify.Policy, error) {
		return verify.ParsePolicyFiles(data, func(name string) (io.ReadCloser, error) {
			if !filepath.IsAbs(name) {
				name = filepath.Join(filepath.Dir(path), name)
			}
			return os.Open(name)
		})
	})
	if policy != nil {
		for _, warning := range policy.Warnings() {
			warn("%s: %s", path, warning)
		}
	}
	return policy, err
}

// quoteFlags name a quote in the files that tpm2_quote writes.
type quoteFlags struct {
	Quote     string `group:"Quote" placeholder:"FILE" help:"The quote (tpm2_quote -m)."`
	Signature string `group:"Quote" placeholder:"FILE" help:"Its signature (tpm2_quote -s)."`
	Nonce     string `group:"Quote" placeholder:"HEX" help:"The nonce it must have been made over (tpm2_quote -q)."`
	PCRValues string `group:"Quote" name:"pcr-values" placeholder:"FILE" help:"Values of its other PCRs (tpm2_quote -o, tpm2_pcrread, evmctl or JSON). Without a quote, the values to expect."`
}

func (q *quoteFlags) evidence() (evidence verify.Evidence, err error) {
	if evidence.Nonce, err = verify.ParseNonce(q.Nonce); err != nil {
		return evidence, fmt.Errorf("--nonce takes hex digits, not a file (xxd -p prints a file's): %w", err)
	}
	switch {
	case (q.Quote == "") != (q.Signature == ""):
		return evidence, errors.New("--quote and --signature go together")
	case q.Quote == "" && evidence.Nonce != nil:
		return evidence, errors.New("--nonce needs --quote and --signature")
	case evidence.Nonce == nil && strings.TrimSpace(q.Nonce) != "":
		warn("--nonce is empty but for %q, so it has no effect", q.Nonce)
	}
	var quoteErr error
	evidence.Quote, quoteErr = parseFile(q.Quote, verify.ParseQuote)
	evidence.Signature, err = parseFile(q.Signature, verify.ParseSignature)
	if errors.Is(err, verify.ErrSwapped) {
		return evidence, fmt.Errorf("%s is the quote, not its signature: give it to --quote", q.Signature)
	}
	if err = cmp.Or(quoteErr, err); err != nil {
		return evidence, err
	}
	evidence.PCRValues, err = parseFile(q.PCRValues, evidence.ParsePCRValues)
	if err == nil && q.PCRValues != "" && len(evidence.PCRValues) == 0 {
		err = fmt.Errorf("%s holds no PCR values", q.PCRValues)
	}
	return evidence, err
}
