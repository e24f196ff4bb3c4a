// Package tpm derives a host's attestation key, quotes PCRs with it, and proves it by the endorsement key.
package tpm

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// TPM is open only during a call, and holds nothing of ours between calls, so other programs can
// share it without a resource manager.
type TPM struct {
	// Path is a device or a swtpm socket.
	Path string
	// KeyLabel chooses among the keys that the TPM can derive.
	KeyLabel string
	// EndorsementAuth is the endorsement hierarchy's password, usually empty.
	EndorsementAuth []byte

	// saved lets the key be loaded again, which on a real chip is much quicker than deriving it.
	saved *tpm2.TPMSContext
	key   Key
	name  tpm2.TPM2BName
}

// The ways in which the endorsement hierarchy refuses to derive a key.
var (
	ErrPassword = errors.New("the endorsement hierarchy's password is missing or wrong")
	ErrDisabled = errors.New("the endorsement hierarchy is disabled")
)

// Key is the public half of the attestation key.
type Key struct{ TPM2B, PEM []byte }

// keyMark stands as the key's policy, which nothing satisfies. It tells our keys from other programs'.
var keyMark = sha256.Sum256([]byte("imaflow attestation key"))

// template must never change: a primary key is a function of it and of the hierarchy's seed, so
// any change would give every enrolled host another key.
func template(label string) tpm2.TPMTPublic {
	unique := sha256.Sum256([]byte(label))
	return tpm2.TPMTPublic{
		Type:    tpm2.TPMAlgECC,
		NameAlg: tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{
			FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, UserWithAuth: true,
			NoDA: true, Restricted: true, SignEncrypt: true,
		},
		AuthPolicy: tpm2.TPM2BDigest{Buffer: keyMark[:]},
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{
			CurveID: tpm2.TPMECCNistP256,
			Scheme: tpm2.TPMTECCScheme{
				Scheme:  tpm2.TPMAlgECDSA,
				Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: tpm2.TPMAlgSHA256}),
			},
		}),
		Unique: tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{X: tpm2.TPM2BECCParameter{Buffer: unique[:]}}),
	}
}

// Key returns the attestation key.
func (t *TPM) Key(ctx context.Context) (Key, error) {
	err := t.use(ctx, func(conn transport.TPM) error {
		return t.withKey(conn, func(tpm2.AuthHandle) error { return nil })
	})
	return t.key, err
}

// KnownKey is Key, but asks the TPM only if it has not yet given the key.
func (t *TPM) KnownKey(ctx context.Context) (Key, error) {
	if t.key.TPM2B != nil {
		return t.key, nil
	}
	return t.Key(ctx)
}

func (t *TPM) use(ctx context.Context, work func(transport.TPM) error) error {
	conn, err := open(ctx, t.Path)
	if err == nil {
		err = errors.Join(work(conn), conn.Close())
	}
	if err != nil {
		return fmt.Errorf("cannot use the TPM at %s: %w", t.Path, err)
	}
	return nil
}

func (t *TPM) withKey(conn transport.TPM, work func(tpm2.AuthHandle) error) error {
	if err := flushLeftovers(conn); err != nil {
		return err
	}
	handle, err := t.load(conn)
	if err != nil {
		return err
	}
	err = work(tpm2.AuthHandle{Handle: handle, Name: t.name, Auth: tpm2.PasswordAuth(nil)})
	return errors.Join(err, flush(conn, handle))
}

func (t *TPM) load(conn transport.TPM) (tpm2.TPMHandle, error) {
	if t.saved != nil {
		// This fails after a reset of the TPM.
		if loaded, err := (tpm2.ContextLoad{Context: *t.saved}).Execute(conn); err == nil {
			return loaded.LoadedHandle, nil
		}
		t.saved = nil
	}
	created, err := t.createPrimary(conn, template(t.KeyLabel))
	if err != nil {
		return 0, err
	}
	if t.key, err = publicKey(created.OutPublic); err != nil {
		return 0, errors.Join(err, flush(conn, created.ObjectHandle))
	}
	t.name = created.Name
	if saved, err := (tpm2.ContextSave{SaveHandle: created.ObjectHandle}).Execute(conn); err == nil {
		t.saved = &saved.Context
	}
	return created.ObjectHandle, nil
}

func (t *TPM) hierarchy() tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: tpm2.TPMRHEndorsement, Auth: tpm2.PasswordAuth(t.EndorsementAuth)}
}

func (t *TPM) createPrimary(conn transport.TPM, template tpm2.TPMTPublic) (*tpm2.CreatePrimaryResponse, error) {
	created, err := tpm2.CreatePrimary{PrimaryHandle: t.hierarchy(), InPublic: tpm2.New2B(template)}.Execute(conn)
	if err != nil {
		return nil, explainHierarchy(err, "derive a key")
	}
	return created, nil
}

func explainHierarchy(err error, action string) error {
	switch {
	case errors.Is(err, tpm2.TPMRCBadAuth) || errors.Is(err, tpm2.TPMRCAuthFail):
		return fmt.Errorf("%w (see --endorsement-auth-file): %w", ErrPassword, err)
	case errors.Is(err, tpm2.TPMRCHierarchy):
		return fmt.Errorf("%w: %w", ErrDisabled, err)
	default:
		return fmt.Errorf("%s: %w", action, err)
	}
}

func publicKey(public tpm2.TPM2BPublic) (Key, error) {
	area, err := public.Contents()
	if err != nil {
		return Key{}, err
	}
	key, err := tpm2.Pub(*area)
	if err != nil {
		return Key{}, err
	}
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return Key{}, err
	}
	return Key{TPM2B: tpm2.Marshal(public), PEM: pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})}, nil
}

// flushLeftovers frees the keys of agents that were killed mid-quote. With no resource manager they
// would stay loaded, and a TPM may have room for only three.
func flushLeftovers(conn transport.TPM) error {
	const firstTransient, lastTransient = 0x80000000, 0x80ffffff
	handles, err := listHandles(conn, firstTransient, lastTransient)
	if err != nil {
		return err
	}
	for _, handle := range handles {
		if isOurs(conn, handle) {
			if err := flush(conn, handle); err != nil {
				return err
			}
		}
	}
	return nil
}

func isOurs(conn transport.TPM, handle tpm2.TPMHandle) bool {
	read, err := tpm2.ReadPublic{ObjectHandle: handle}.Execute(conn)
	if err != nil {
		return false
	}
	public, err := read.OutPublic.Contents()
	return err == nil && bytes.Equal(public.AuthPolicy.Buffer, keyMark[:])
}

func flush(conn transport.TPM, handle tpm2.TPMHandle) error {
	if _, err := (tpm2.FlushContext{FlushHandle: handle}).Execute(conn); err != nil {
		return fmt.Errorf("unload a key: %w", err)
	}
	return nil
}
