package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"strings"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest/agent"
)

// keyFlags are common to every command.
type keyFlags struct {
	TPM                 string `default:"/dev/tpmrm0" placeholder:"PATH" help:"TPM device or swtpm socket (${default})."`
	State               string `default:"/var/lib/imaflow-agent" placeholder:"DIR" help:"Directory for the agent's state (${default})."`
	KeyLabel            string `placeholder:"TEXT" help:"Each label gives another attestation key: change it to rotate the key."`
	EndorsementAuthFile string `placeholder:"FILE" help:"File that holds the password of the TPM's endorsement hierarchy, if it has one: text, or hex:DIGITS."`
	EKCertificate       string `name:"ek-certificate" placeholder:"FILE" help:"The endorsement key's certificate and the authorities above it, if the TPM does not hold them."`

	Logging flags.Log `embed:""`
}

func (f *keyFlags) config() (agent.Config, error) {
	password, err := f.endorsementAuth()
	return agent.Config{
		TPM: f.TPM, StateDir: f.State, KeyLabel: f.KeyLabel, EndorsementAuth: password, EKCertificate: f.EKCertificate,
		Logger: f.Logging.Logger(),
	}, err
}

// endorsementAuth takes the prefix that tpm2-tools has for a password that is not text.
func (f *keyFlags) endorsementAuth() ([]byte, error) {
	text, err := flags.Secret("--endorsement-auth", "", f.EndorsementAuthFile)
	digits, isHex := strings.CutPrefix(text, "hex:")
	if !isHex {
		return []byte(text), err
	}
	password, err := hex.DecodeString(strings.TrimPrefix(strings.Join(strings.Fields(digits), ""), "0x"))
	if err != nil {
		// The decoder's error would quote part of the secret.
		return nil, fmt.Errorf("--endorsement-auth-file: in %s, hex: must be followed by pairs of hex digits", f.EndorsementAuthFile)
	}
	return password, nil
}

type keyCommand struct {
	Format string `name:"key-format" default:"pem" enum:"pem,tpm2b" help:"pem, or tpm2b for a binary TPM2B_PUBLIC, which also shows that the key is restricted."`
	EK     bool   `name:"ek" help:"Print the fingerprint of the TPM's endorsement key instead, for the inventory."`
	EKType string `name:"ek-type" placeholder:"TYPE" help:"With --ek: rsa2048, p256 or p384 (the first that has a certificate)."`
	keyFlags
}

func (c *keyCommand) Run(ctx context.Context) error {
	config, err := c.config()
	if err != nil {
		return err
	}
	if c.EK || c.EKType != "" {
		fingerprint, err := agent.EKFingerprint(ctx, config, c.EKType)
		if err == nil {
			_, err = fmt.Println(fingerprint)
		}
		return err
	}
	key, err := agent.Key(ctx, config)
	if err != nil {
		return err
	}
	output := key.PEM
	if c.Format == "tpm2b" {
		output = key.TPM2B
	}
	_, err = os.Stdout.Write(output)
	return err
}
