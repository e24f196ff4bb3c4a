package gate

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strings"
)

const minTokenLength = 16

// Tokens holds the SHA-256 of each token, so the time that a look-up takes says nothing of a token.
type Tokens map[[sha256.Size]byte]bool

// ParseTokens reads one token a line. Empty lines, and those that start with #, are skipped.
func ParseTokens(files ...[]byte) (Tokens, error) {
	tokens := Tokens{}
	for _, text := range files {
		for i, line := range strings.Split(string(text), "\n") {
			switch token := strings.TrimSpace(line); {
			case token == "" || token[0] == '#':
			case strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
				return nil, fmt.Errorf("line %d: a token is printable ASCII with no spaces; a comment takes a line of its own", i+1)
			case len(token) < minTokenLength:
				return nil, fmt.Errorf("line %d: a token needs at least %d characters: `openssl rand -hex 32` makes one", i+1, minTokenLength)
			default:
				tokens[sha256.Sum256([]byte(token))] = true
			}
		}
	}
	if len(tokens) == 0 {
		return nil, errors.New("there is no token in it")
	}
	return tokens, nil
}

// tokenOf returns a request's bearer token, or the password of its Basic authentication.
func tokenOf(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}
