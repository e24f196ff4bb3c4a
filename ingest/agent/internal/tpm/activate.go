package tpm

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// Activate opens a credential that was made for this endorsement key and the attestation key.
func (t *TPM) Activate(ctx context.Context, key *EK, credential, seed []byte) (secret []byte, err error) {
	err = t.use(ctx, func(conn transport.TPM) error {
		return t.withKey(conn, func(attestationKey tpm2.AuthHandle) error {
			return t.withEK(conn, key, func(endorsementKey tpm2.AuthHandle) error {
				response, err := tpm2.ActivateCredential{
					ActivateHandle: attestationKey, KeyHandle: endorsementKey,
					CredentialBlob: tpm2.TPM2BIDObject{Buffer: credential}, Secret: tpm2.TPM2BEncryptedSecret{Buffer: seed},
				}.Execute(conn)
				if err != nil {
					return fmt.Errorf("open the challenge: %w", err)
				}
				secret = response.CertInfo.Buffer
				return nil
			})
		})
	})
	return secret, err
}

// TryActivation challenges the TPM as a processor would.
func (t *TPM) TryActivation(ctx context.Context, key *EK) error {
	if _, err := t.Key(ctx); err != nil {
		return err
	}
	recipient, err := tpm2.ImportEncapsulationKey(&key.area)
	if err != nil {
		return err
	}
	secret := []byte(rand.Text())
	credential, seed, err := tpm2.CreateCredential(rand.Reader, recipient, t.name.Buffer, secret)
	if err != nil {
		return err
	}
	opened, err := t.Activate(ctx, key, credential, seed)
	if err == nil && !bytes.Equal(opened, secret) {
		err = errors.New("the TPM opened a challenge to the wrong secret")
	}
	return err
}

func (t *TPM) withEK(conn transport.TPM, key *EK, work func(tpm2.AuthHandle) error) (err error) {
	handle := tpm2.AuthHandle{Handle: key.kept, Auth: tpm2.PasswordAuth(nil)}
	if key.kept == 0 {
		if handle.Handle, err = t.loadEK(conn, key); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, flush(conn, handle.Handle)) }()
	}
	if handle.Name = key.name; key.area.ObjectAttributes.UserWithAuth {
		return work(handle)
	}
	// A key of the low range serves whoever may use the endorsement hierarchy.
	const nonceSize = 16
	session, closeSession, err := tpm2.PolicySession(conn, key.area.NameAlg, nonceSize)
	if err != nil {
		return fmt.Errorf("start a policy session: %w", err)
	}
	defer func() { err = errors.Join(err, closeSession()) }()
	if _, err := (tpm2.PolicySecret{AuthHandle: t.hierarchy(), PolicySession: session.Handle(), NonceTPM: session.NonceTPM()}).Execute(conn); err != nil {
		return explainHierarchy(err, "authorise the endorsement key")
	}
	handle.Auth = session
	return work(handle)
}
