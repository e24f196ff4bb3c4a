package digestlist

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// envelope is a DSSE envelope, in which Keylime signs a runtime policy.
type envelope struct {
	payload, payloadType string
	signatures           []struct{ Sig string }
}

// readJSON reads a runtime policy, its envelope, or the JSON form of a legacy allowlist.
func (f *reading) readJSON(text io.Reader) error {
	d := json.NewDecoder(text)
	var signed envelope
	var keys []string
	err := eachMember(d, func(key string) error {
		// Keylime would keep only the last, and the two readings must not differ.
		if slices.Contains(keys, key) {
			return errors.New("is given twice")
		} else if keys = append(keys, key); len(keys) > 100 {
			return errors.New("is one key too many for a runtime policy")
		}
		return f.readMember(d, key, &signed)
	})
	if err == nil {
		if _, end := d.Token(); !errors.Is(end, io.EOF) {
			err = errors.New("more follows the JSON object")
		}
	}
	hasDigests := slices.Contains(keys, "digests") || slices.Contains(keys, "hashes")
	switch {
	case err != nil:
		return fmt.Errorf("not a valid Keylime runtime policy, near byte %d: %w", d.InputOffset(), err)
	case signed.payload != "" && !f.Signed:
		return f.readEnvelope(&signed)
	case !hasDigests:
		return errors.New(`this JSON has no "digests" or "hashes", so it is no Keylime runtime policy or allowlist`)
	}
	return nil
}

func (f *reading) readMember(d *json.Decoder, key string, signed *envelope) error {
	switch key {
	case "digests", "hashes":
		return f.readDigests(d, &f.files)
	case "keyrings":
		return f.readDigests(d, &f.keyrings)
	case "ima-buf":
		return f.readDigests(d, &f.buffers)
	case "excludes":
		return d.Decode(&f.Excludes)
	case "verification-keys":
		return f.readKeys(d)
	case "ima":
		var ima struct {
			IgnoredKeyrings []string  `json:"ignored_keyrings"`
			DMPolicy        *struct{} `json:"dm_policy"`
		}
		err := d.Decode(&ima)
		f.IgnoredKeyrings, f.HasDMPolicy = ima.IgnoredKeyrings, ima.DMPolicy != nil
		return err
	case "payload":
		return d.Decode(&signed.payload)
	case "payloadType":
		return d.Decode(&signed.payloadType)
	case "signatures":
		return d.Decode(&signed.signatures)
	}
	return d.Decode(new(json.RawMessage))
}

// eachMember walks an object, and takes null for an empty one. read must consume each value.
func eachMember(d *json.Decoder, read func(key string) error) error {
	switch open, err := d.Token(); {
	case err != nil || open == nil:
		return err
	case open != json.Delim('{'):
		return errors.New("must be an object")
	}
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return err
		}
		key, _ := token.(string)
		if err := read(key); err != nil {
			return fmt.Errorf("%.200q: %w", key, err)
		}
	}
	_, err := d.Token()
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (f *reading) readDigests(d *json.Decoder, into *builder) error {
	var words []string
	return eachMember(d, func(path string) error {
		if err := d.Decode(&words); err != nil {
			return err
		}
		for _, word := range words {
			// Keylime's schema takes hex of any length, which then matches nothing.
			algorithm, digest := f.readDigest([]byte(word))
			if digest == nil && (word == "" || strings.Trim(word, "0123456789abcdef") != "") {
				return fmt.Errorf("%.140q is not a digest in hex", word)
			}
			if err := into.add(algorithm, digest, append([]byte{}, path...)); err != nil {
				return err
			}
		}
		return nil
	})
}

// readKeys reads JSON that is held in a string.
func (f *reading) readKeys(d *json.Decoder) error {
	var text string
	if err := d.Decode(&text); err != nil || text == "" {
		return err
	}
	var keys struct {
		Pubkeys [][]byte
		KeyIDs  []uint32
	}
	if err := json.Unmarshal([]byte(text), &keys); err != nil {
		return err
	}
	for i, der := range keys.Pubkeys {
		f.Keys = append(f.Keys, Key{DER: der})
		if i < len(keys.KeyIDs) {
			f.Keys[i].ID = keys.KeyIDs[i]
		}
	}
	return nil
}

// readEnvelope starts afresh, since no signature covers what stands beside the payload.
func (f *reading) readEnvelope(e *envelope) error {
	if f.Signer == nil {
		return errors.New("this is a signed Keylime policy: give it as keylime, with the signer's public key as keylime_key")
	}
	payload, err := fromBase64(e.payload)
	if err != nil {
		return fmt.Errorf("the envelope's payload is not base64: %w", err)
	}
	if e.payloadType != "application/vnd.keylime+json" {
		return fmt.Errorf("the envelope holds %.80q, not a Keylime policy", e.payloadType)
	}
	message := fmt.Appendf(nil, "DSSEv1 %d %s %d %s", len(e.payloadType), e.payloadType, len(payload), payload)
	for _, s := range e.signatures[:min(len(e.signatures), 16)] {
		if signature, err := fromBase64(s.Sig); err == nil && f.Signer(message, signature) {
			*f = reading{Options: f.Options, File: File{Signed: true}, files: builder{ignorePaths: f.IgnorePaths}}
			return f.readJSON(bytes.NewReader(payload))
		}
	}
	return errors.New("the envelope has no valid signature by keylime_key")
}

// fromBase64 takes both alphabets, as DSSE asks.
func fromBase64(text string) ([]byte, error) {
	if strings.ContainsAny(text, "-_") {
		return base64.URLEncoding.DecodeString(text)
	}
	return base64.StdEncoding.DecodeString(text)
}
