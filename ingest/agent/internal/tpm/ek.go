package tpm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/imaflow/imaflow/decode/ek"
)

// The handles at which a TPM's owner may keep endorsement keys.
const firstKeptEK, lastKeptEK tpm2.TPMHandle = 0x81010000, 0x810100ff

// EK is an endorsement key.
type EK struct {
	// Type is one of EKTypes.
	Type string
	// Public is its TPM2B_PUBLIC.
	Public      []byte
	Fingerprint ek.Fingerprint
	// Certificate is nil if there is none.
	Certificate *ek.Certificate

	area tpm2.TPMTPublic
	name tpm2.TPM2BName
	// kept is its persistent handle, if it has one. Otherwise it is loaded from saved, or derived from template.
	kept     tpm2.TPMHandle
	saved    *tpm2.TPMSContext
	template tpm2.TPMTPublic
}

// Endorsement is what shows a TPM to be that one TPM.
type Endorsement struct {
	// Keys has at least one, and those with a certificate first.
	Keys []*EK
	// Links are the certificates that are not of a key: the authorities above those that are.
	Links []*ek.Certificate
	// Problems say what could not be read or derived.
	Problems []error
}

// Endorsement returns the TPM's endorsement keys, with the certificates in its NV or among those given.
// A chip may take many seconds to derive an RSA key.
func (t *TPM) Endorsement(ctx context.Context, given []*ek.Certificate) (*Endorsement, error) {
	s := survey{tpm: t, given: given}
	return &s.Endorsement, t.use(ctx, func(conn transport.TPM) (err error) {
		s.conn = conn
		if s.indexes, err = listHandles(conn, 0x01c00000, lastLinks); err != nil {
			return err
		}
		return s.run()
	})
}

type survey struct {
	Endorsement
	tpm     *TPM
	conn    transport.TPM
	given   []*ek.Certificate
	indexes []tpm2.TPMHandle
}

func (s *survey) run() error {
	if err := flushLeftovers(s.conn); err != nil {
		return err
	}
	kept, err := s.keptKeys()
	if err != nil {
		return err
	}
	for _, place := range slots() {
		if err := s.add(&place, kept); errors.Is(err, ErrPassword) || errors.Is(err, ErrDisabled) {
			return err
		} else if err != nil {
			s.note(fmt.Errorf("the %s key: %w", place.ekType, err))
		}
	}
	if len(s.Keys) == 0 {
		return cmp.Or(errors.Join(s.Problems...), errors.New("it has no endorsement key"))
	}
	s.addLinks()
	slices.SortStableFunc(s.Keys, func(a, b *EK) int { return cmp.Compare(s.rank(a), s.rank(b)) })
	return nil
}

func (s *survey) rank(key *EK) int {
	switch {
	case key.Certificate == nil:
		return 2
	case slices.Contains(s.given, key.Certificate):
		return 0
	default:
		return 1
	}
}

func (s *survey) note(err error) {
	if err != nil {
		s.Problems = append(s.Problems, err)
	}
}

// read returns nil for an index that the TPM lacks.
func (s *survey) read(index tpm2.TPMHandle) []byte {
	if !slices.Contains(s.indexes, index) {
		return nil
	}
	data, err := readNV(s.conn, index)
	s.note(err)
	return data
}

func (s *survey) parse(data []byte, index tpm2.TPMHandle) []*ek.Certificate {
	if len(data) == 0 {
		return nil
	}
	certificates, err := ek.Parse(data)
	if err != nil {
		s.note(fmt.Errorf("NV index %#x: %w", uint32(index), err))
	}
	return certificates
}

func (s *survey) keptKeys() (kept []*EK, err error) {
	handles, err := listHandles(s.conn, firstKeptEK, lastKeptEK)
	for _, handle := range handles {
		key := &EK{kept: handle}
		if read, err := (tpm2.ReadPublic{ObjectHandle: handle}).Execute(s.conn); err == nil && key.describe(read.OutPublic, read.Name) == nil {
			kept = append(kept, key)
		}
	}
	return kept, err
}

func (s *survey) add(place *slot, kept []*EK) error {
	stored := s.parse(s.read(place.certificate), place.certificate)
	if len(stored) == 0 && !place.usual {
		return nil
	}
	// A kept key spares the derivation, but only a certificate shows it to be the TPM's own.
	key := new(EK)
	if at := slices.IndexFunc(kept, func(k *EK) bool { return k.certifiedBy(stored) != nil }); at >= 0 {
		key = kept[at]
	} else if err := s.derive(key, place); err != nil {
		// Few TPMs have every type.
		if unsupported := errors.Is(err, tpm2.TPMRCCurve) || errors.Is(err, tpm2.TPMRCHash) || errors.Is(err, tpm2.TPMRCKeySize) ||
			errors.Is(err, tpm2.TPMRCSymmetric) || errors.Is(err, tpm2.TPMRCValue) || errors.Is(err, tpm2.TPMRCType) ||
			errors.Is(err, tpm2.TPMRCSize); unsupported && len(stored) == 0 {
			return nil
		}
		return err
	}
	key.Type, key.Certificate = place.ekType, cmp.Or(key.certifiedBy(s.given), key.certifiedBy(stored))
	s.Keys = append(s.Keys, key)
	if len(stored) > 0 && key.certifiedBy(stored) == nil {
		return fmt.Errorf("the certificate in NV index %#x is of another key, as after a change of the endorsement seed", uint32(place.certificate))
	}
	s.keepLinks(stored)
	return nil
}

func (s *survey) derive(key *EK, place *slot) error {
	key.template = place.standard
	if data := s.read(place.template); data != nil {
		template, err := tpm2.Unmarshal[tpm2.TPMTPublic](data)
		if err != nil {
			return fmt.Errorf("the template in NV index %#x: %w", uint32(place.template), err)
		}
		key.template = *template
	}
	if nonce := s.read(place.nonce); nonce != nil {
		key.template = withNonce(key.template, nonce)
	}
	handle, err := s.tpm.loadEK(s.conn, key)
	if err != nil {
		return err
	}
	return flush(s.conn, handle)
}

// addLinks joins the indexes before it reads them, since a certificate may run on into the next.
func (s *survey) addLinks() {
	var joined []byte
	for _, index := range s.indexes {
		if index >= firstLinks {
			joined = append(joined, s.read(index)...)
		}
	}
	s.keepLinks(s.parse(joined, firstLinks))
	s.keepLinks(s.given)
}

func (s *survey) keepLinks(certificates []*ek.Certificate) {
	for _, c := range certificates {
		if !slices.ContainsFunc(s.Keys, func(key *EK) bool { return key.Fingerprint == c.Fingerprint }) {
			s.Links = append(s.Links, c)
		}
	}
}

func (k *EK) certifiedBy(certificates []*ek.Certificate) *ek.Certificate {
	for _, c := range certificates {
		if c.Fingerprint == k.Fingerprint {
			return c
		}
	}
	return nil
}

func (k *EK) describe(public tpm2.TPM2BPublic, name tpm2.TPM2BName) error {
	area, err := public.Contents()
	if err != nil {
		return err
	}
	key, err := tpm2.Pub(*area)
	if err != nil {
		return err
	}
	k.Public, k.area, k.name = tpm2.Marshal(public), *area, name
	k.Fingerprint, err = ek.FingerprintOf(key)
	return err
}

// loadEK returns a transient handle, which the caller flushes.
func (t *TPM) loadEK(conn transport.TPM, key *EK) (tpm2.TPMHandle, error) {
	if key.saved != nil {
		if loaded, err := (tpm2.ContextLoad{Context: *key.saved}).Execute(conn); err == nil {
			return loaded.LoadedHandle, nil
		}
	}
	created, err := t.createPrimary(conn, key.template)
	if err != nil {
		return 0, err
	}
	if err := key.describe(created.OutPublic, created.Name); err != nil {
		return 0, errors.Join(err, flush(conn, created.ObjectHandle))
	}
	if saved, err := (tpm2.ContextSave{SaveHandle: created.ObjectHandle}).Execute(conn); err == nil {
		key.saved = &saved.Context
	}
	return created.ObjectHandle, nil
}
