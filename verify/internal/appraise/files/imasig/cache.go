package imasig

import (
	"crypto"
	"crypto/sha256"
	"sync"
)

// results serves every host and outlasts a change of policy: a fleet runs the same files, and a
// result depends on nothing but the key, the digest and the signature.
var results cache

const (
	shardCount = 16
	// generationSize gives the cache room for 229,376 to 458,752 results, in under 24 MiB.
	generationSize = 14 << 10
)

type cache [shardCount]shard

type cacheKey [sha256.Size]byte

// A shard drops its older generation when the newer is full, so what is in use stays.
type shard struct {
	sync.Mutex
	newer, older map[cacheKey]bool
}

func (c *cache) valid(key *Key, f *File, hash crypto.Hash) bool {
	// The signature's header fixes the digest's length, so the parts cannot run into each other.
	var room [768]byte
	parts := append(append(room[:0], key.fingerprint[:]...), f.Signature...)
	id := cacheKey(sha256.Sum256(append(parts, f.Digest...)))
	s := &c[id[0]%shardCount]
	valid, known := s.get(id)
	if !known {
		valid = f.signedBy(key, hash)
		s.Lock()
		s.put(id, valid)
		s.Unlock()
	}
	return valid
}

func (s *shard) get(id cacheKey) (valid, known bool) {
	s.Lock()
	defer s.Unlock()
	if valid, known = s.newer[id]; !known {
		if valid, known = s.older[id]; known {
			s.put(id, valid)
		}
	}
	return valid, known
}

func (s *shard) put(id cacheKey, valid bool) {
	if s.newer == nil || len(s.newer) >= generationSize {
		s.newer, s.older = make(map[cacheKey]bool), s.newer
	}
	s.newer[id] = valid
}
