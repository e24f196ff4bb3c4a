package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
)

// EKFingerprint returns the fingerprint of the TPM's endorsement key, for the inventory. The type
// is rsa2048, p256 or p384. With none, it is the first of those that has a certificate, or else that
// the TPM can make. The agent offers them all, so any will do.
func EKFingerprint(ctx context.Context, config Config, ekType string) (ek.Fingerprint, error) {
	if ekType != "" && !slices.Contains(tpm.EKTypes, ekType) {
		return ek.Fingerprint{}, fmt.Errorf("the type of endorsement key is %q; it must be one of %q", ekType, tpm.EKTypes)
	}
	config, err := config.withDefaults()
	if err != nil {
		return ek.Fingerprint{}, err
	}
	found, err := config.endorsement(ctx, config.tpm())
	if err != nil {
		return ek.Fingerprint{}, err
	}
	config.logProblems(found)
	for _, key := range found.Keys {
		if ekType == "" || key.Type == ekType {
			return key.Fingerprint, nil
		}
	}
	return ek.Fingerprint{}, fmt.Errorf("the TPM at %s has no %s endorsement key", config.TPM, ekType)
}

func (c Config) logProblems(found *tpm.Endorsement) {
	for _, problem := range found.Problems {
		c.Logger.Warn("part of the TPM's endorsement cannot be used", "error", problem)
	}
}

func (c Config) readEKCertificates() ([]*ek.Certificate, error) {
	if c.EKCertificate == "" {
		return nil, nil
	}
	data, err := readBounded(c.EKCertificate)
	if err != nil {
		return nil, fmt.Errorf("cannot read the endorsement key's certificate: %w", err)
	}
	certificates, err := ek.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("the endorsement key's certificate %s: %w", c.EKCertificate, err)
	}
	return certificates, nil
}

func (c Config) endorsement(ctx context.Context, device *tpm.TPM) (*tpm.Endorsement, error) {
	given, err := c.readEKCertificates()
	if err != nil {
		return nil, err
	}
	found, err := device.Endorsement(ctx, given)
	if err == nil && given != nil && !slices.Contains(given, found.Keys[0].Certificate) && !given[0].IsAuthority() {
		found.Problems = append(found.Problems, fmt.Errorf("%s is the certificate of none of this TPM's keys", c.EKCertificate))
	}
	return found, err
}

// checkEndorsement only warns: a host can also be enrolled by a key file.
func (d *doctor) checkEndorsement(ctx context.Context) {
	const getCertificate = "processors with --ek-roots will refuse this host: get its certificate from the TPM's vendor, and give it as --ek-certificate"
	if d.quotedBank == 0 {
		return
	}
	if _, err := d.readEKCertificates(); err != nil {
		d.add("ek", Failed, err.Error(), "correct --ek-certificate")
		return
	}
	device := d.tpm()
	found, err := d.endorsement(ctx, device)
	if err == nil {
		err = device.TryActivation(ctx, found.Keys[0])
	}
	if err != nil {
		d.add("ek", Warned, err.Error(), "enrol this host by the output of imaflow-agent key instead")
		return
	}
	key := found.Keys[0]
	d.add("ek", Passed, fmt.Sprintf("the %s endorsement key %s answers a challenge", key.Type, key.Fingerprint), "")
	switch {
	case len(found.Problems) > 0:
		d.add("certificate", Warned, fmt.Sprintf("%q", errors.Join(found.Problems...)), "if processors have --ek-roots, give this TPM's certificate as --ek-certificate")
	case key.Certificate == nil:
		d.add("certificate", Warned, "the TPM holds no certificate of its endorsement key", getCertificate)
	default:
		d.add("certificate", Passed, fmt.Sprintf("the endorsement key has one, which comes with %d more", len(found.Links)), "")
	}
}
