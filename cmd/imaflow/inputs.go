package main

import (
	"encoding/hex"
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
func parseFile[T *verify.Key | *live.Report | *verify.Policy | verify.PCRValues](path string, parse func([]byte) (T, error)) (value T, err error) {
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

// loadPolicy also reads the files that the policy names.
func loadPolicy(path string) (*verify.Policy, error) {
	return parseFile(path, func(data []byte) (*verify.Policy, error) {
		return verify.ParsePolicyFiles(data, func(name string) (io.ReadCloser, error) {
			if !filepath.IsAbs(name) {
				name = filepath.Join(filepath.Dir(path), name)
			}
			return os.Open(name)
		})
	})
}

// quoteFlags name a quote in the files that tpm2_quote writes.
type quoteFlags struct {
	Quote     string `group:"Quote" placeholder:"FILE" help:"The quote (tpm2_quote -m)."`
	Signature string `group:"Quote" placeholder:"FILE" help:"Its signature (tpm2_quote -s)."`
	Nonce     string `group:"Quote" placeholder:"HEX" help:"The nonce it must have been made over (tpm2_quote -q)."`
	PCRValues string `group:"Quote" name:"pcr-values" placeholder:"FILE" help:"Values of its other PCRs (tpm2_quote -o, tpm2_pcrread, evmctl or JSON). Without a quote, the values to expect."`
}

func (q *quoteFlags) evidence() (evidence verify.Evidence, err error) {
	if evidence.PCRValues, err = parseFile(q.PCRValues, verify.ParsePCRValues); err != nil {
		return evidence, err
	}
	switch {
	case q.PCRValues != "" && len(evidence.PCRValues) == 0:
		return evidence, fmt.Errorf("%s holds no PCR values", q.PCRValues)
	case (q.Quote == "") != (q.Signature == ""):
		return evidence, errors.New("--quote and --signature go together")
	case q.Quote == "" && q.Nonce != "":
		return evidence, errors.New("--nonce needs --quote and --signature")
	case q.Quote == "":
		return evidence, nil
	}
	if q.Nonce != "" {
		digits := strings.TrimPrefix(strings.Join(strings.Fields(q.Nonce), ""), "0x")
		if evidence.Nonce, err = hex.DecodeString(digits); err != nil {
			return evidence, fmt.Errorf("--nonce takes hex digits, not a file: %w", err)
		}
	}
	if evidence.Quote, err = readSmallFile(q.Quote); err != nil {
		return evidence, err
	}
	if evidence.Signature, err = readSmallFile(q.Signature); err != nil {
		return evidence, err
	}
	// These slips would otherwise be reported as a forged quote.
	const magic, magicBase64, magicHex = "\xffTCG", "/1RDR", "ff544347"
	switch quote := string(evidence.Quote); {
	case strings.HasPrefix(quote, magic):
	case strings.HasPrefix(string(evidence.Signature), magic):
		return evidence, fmt.Errorf("%s is the quote, not its signature: give it to --quote", q.Signature)
	case strings.HasPrefix(quote, magicBase64) || strings.HasPrefix(strings.ToLower(quote), magicHex):
		return evidence, fmt.Errorf("%s is in base64 or hex: give the quote and its signature as the bytes that tpm2_quote writes", q.Quote)
	}
	return evidence, nil
}
