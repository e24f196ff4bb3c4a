package imasig

import (
	"crypto"
	_ "crypto/sha3" // Registers the hash.
	_ "crypto/sha512"
	"encoding/binary"
)

// Result is what a signature shows.
type Result uint8

const (
	Unsigned Result = iota
	Valid
	UnknownKey
	Invalid
	Malformed
)

// The first byte of the security.ima or security.evm attribute.
const (
	typeSignature = 3
	typePortable  = 5
	typeVerity    = 6
)

// headerSize covers the type, version, hash, key id and length.
const headerSize = 9

// hashes is indexed by the kernel's enum hash_algo. MD5 is left out, as anyone can collide it.
var hashes = [256]struct {
	name string
	hash crypto.Hash
}{
	2: {"sha1", crypto.SHA1}, 4: {"sha256", crypto.SHA256}, 5: {"sha384", crypto.SHA384},
	6: {"sha512", crypto.SHA512}, 7: {"sha224", crypto.SHA224},
	20: {"sha3-256", crypto.SHA3_256}, 21: {"sha3-384", crypto.SHA3_384}, 22: {"sha3-512", crypto.SHA3_512},
}

// CouldBe reports whether the kernel might have logged these bytes as a file's signature.
// It looks at the type alone, so a file's owner chooses the rest.
func CouldBe(field []byte) bool {
	return len(field) > 0 && (field[0] == typeSignature || field[0] == typePortable || field[0] == typeVerity)
}

// File is a record's claim that a digest is signed.
type File struct {
	Algorithm, Digest []byte
	// Verity marks an fs-verity digest, which is not the hash of the file's content.
	Verity    bool
	Signature []byte
}

// KeyID returns the id of the key that the signature names, or zero.
func (f *File) KeyID() uint32 {
	if len(f.Signature) < headerSize {
		return 0
	}
	return binary.BigEndian.Uint32(f.Signature[3:])
}

// Check tries every key that has the signature's key id, since ids collide.
func (f *File) Check(keyrings ...[]*Key) Result {
	s := f.Signature
	// An EVM signature covers metadata that the log does not have.
	if !CouldBe(s) || s[0] == typePortable {
		return Unsigned
	}
	if len(s) <= headerSize || int(binary.BigEndian.Uint16(s[7:])) != len(s)-headerSize || s[1] != 3 && (s[1] != 2 || s[0] == typeVerity) {
		return Malformed
	}
	h, id, result := hashes[s[2]], f.KeyID(), UnknownKey
	fits := h.hash != 0 && h.name == string(f.Algorithm) && h.hash.Size() == len(f.Digest) && f.Verity == (s[0] == typeVerity)
	for _, keys := range keyrings {
		for _, key := range keys {
			if key.ID != id && key.bareID != id {
				continue
			}
			if fits && results.valid(key, f, h.hash) {
				return Valid
			}
			result = Invalid
		}
	}
	return result
}

func (f *File) signedBy(key *Key, hash crypto.Hash) bool {
	s, signed := f.Signature, f.Digest
	if s[1] == 3 {
		// Version 3 signs the kernel's struct ima_file_id, which says what kind of digest it is.
		h := hash.New()
		h.Write(append([]byte{s[0], s[2]}, f.Digest...))
		signed = h.Sum(nil)
	}
	return key.verify(hash, signed, s[headerSize:])
}
