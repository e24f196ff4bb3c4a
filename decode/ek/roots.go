package ek

import (
	"cmp"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"
)

// Hosts choose the certificates that come with theirs, so the work on one chain is bounded.
const (
	maxSignatureChecks = 32
	maxRSABits         = 8192
)

// harmless are extensions that vendors mark critical and Go does not know: an alternative name that
// holds only the TPM's model, and the directory attributes that hold its specification.
var harmless = []string{"2.5.29.17", "2.5.29.9"}

// Roots holds the vendors' authorities. Those that sign themselves are trusted, and the others may
// link a certificate to them. It is safe for concurrent use.
type Roots struct {
	bySubject map[string][]*Certificate
	trusted   map[*Certificate]bool
}

// ReadRoots reads every certificate in a directory and below it. It passes over hidden files, and
// over others that hold none unless their names end as certificates' do.
func ReadRoots(dir fs.FS) (*Roots, error) {
	r := &Roots{bySubject: make(map[string][]*Certificate), trusted: make(map[*Certificate]bool)}
	err := fs.WalkDir(dir, ".", func(name string, entry fs.DirEntry, err error) error {
		switch hidden := name != "." && strings.HasPrefix(path.Base(name), "."); {
		case err != nil:
			return err
		case hidden && entry.IsDir():
			return fs.SkipDir
		case hidden || entry.IsDir():
			return nil
		}
		return r.read(dir, name)
	})
	return r, err
}

func (r *Roots) read(dir fs.FS, name string) error {
	info, err := fs.Stat(dir, name)
	if err != nil || !info.Mode().IsRegular() {
		return err
	}
	if info.Size() > MaxFileSize {
		return fmt.Errorf("%s is larger than %d MiB", name, MaxFileSize>>20)
	}
	data, err := fs.ReadFile(dir, name)
	if err != nil {
		return err
	}
	certificates, err := Parse(data)
	if err != nil && slices.Contains([]string{".pem", ".crt", ".cer", ".der"}, strings.ToLower(path.Ext(name))) {
		return fmt.Errorf("%s: %w", name, err)
	}
	for _, c := range certificates {
		r.bySubject[c.subject] = append(r.bySubject[c.subject], c)
		r.trusted[c] = c.subject == c.issuer && c.signedBy(c) == nil
	}
	return nil
}

// HasRoot reports whether any of the certificates signs itself. If none does, nothing can chain.
func (r *Roots) HasRoot() bool {
	for _, trusted := range r.trusted {
		if trusted {
			return true
		}
	}
	return false
}

// Verify says why a certificate does not chain to a root, or returns nil. Links are further
// authorities that came with it, and are never roots. The zero time leaves dates unchecked.
func (r *Roots) Verify(c *Certificate, links []*Certificate, at time.Time) error {
	s := search{Roots: r, links: links, at: at, checksLeft: maxSignatureChecks}
	return s.climb([]*Certificate{c})
}

type search struct {
	*Roots
	links      []*Certificate
	at         time.Time
	checksLeft int
}

// climb extends a chain, which starts at the key's own certificate, until it ends in a root.
func (s *search) climb(chain []*Certificate) error {
	c := chain[len(chain)-1]
	if err := c.usableAt(s.at); err != nil {
		return fmt.Errorf("%s %w", describe(chain), err)
	}
	if s.trusted[c] {
		return nil
	}
	var failure error
	for _, issuer := range slices.Concat(s.bySubject[c.issuer], s.links) {
		if issuer.subject != c.issuer || slices.Contains(chain, issuer) {
			continue
		}
		if s.checksLeft--; s.checksLeft < 0 {
			return cmp.Or(failure, errors.New("too many authorities have the same name"))
		}
		if err := cmp.Or(issuer.mayIssue(len(chain)-1), c.signedBy(issuer)); err != nil {
			failure = cmp.Or(failure, fmt.Errorf("%s was not issued by %.200q: %w", describe(chain), issuer.parsed.Subject, err))
		} else if failure = s.climb(append(chain, issuer)); failure == nil {
			return nil
		}
	}
	return cmp.Or(failure, fmt.Errorf("the authority %.200q is not among the roots", c.parsed.Issuer))
}

func describe(chain []*Certificate) string {
	if len(chain) == 1 {
		return "the certificate"
	}
	return fmt.Sprintf("the authority %.200q", chain[len(chain)-1].parsed.Subject)
}

func (c *Certificate) usableAt(t time.Time) error {
	for _, id := range c.parsed.UnhandledCriticalExtensions {
		if !slices.Contains(harmless, id.String()) {
			return fmt.Errorf("has the unknown critical extension %.60s", id)
		}
	}
	switch {
	case t.IsZero():
	case t.Before(c.parsed.NotBefore):
		return fmt.Errorf("is not valid before %s", c.parsed.NotBefore.UTC().Format(time.RFC3339))
	case t.After(c.parsed.NotAfter):
		return fmt.Errorf("expired at %s", c.parsed.NotAfter.UTC().Format(time.RFC3339))
	}
	return nil
}

// mayIssue checks an authority that has that many others below it.
func (c *Certificate) mayIssue(below int) error {
	p := c.parsed
	switch {
	case !p.BasicConstraintsValid || !p.IsCA || p.KeyUsage != 0 && p.KeyUsage&x509.KeyUsageCertSign == 0:
		return errors.New("that is no authority")
	case p.MaxPathLen >= 0 && below > p.MaxPathLen:
		return fmt.Errorf("that may have only %d authorities below it", p.MaxPathLen)
	default:
		return nil
	}
}

func (c *Certificate) signedBy(issuer *Certificate) error {
	if key, ok := issuer.parsed.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() > maxRSABits {
		return fmt.Errorf("its key has more than %d bits", maxRSABits)
	}
	return issuer.parsed.CheckSignature(c.parsed.SignatureAlgorithm, c.signed, c.parsed.Signature)
}

// comparableName is the same for names that differ only in their string types, order, case or
// spacing. It only finds candidates: the signature decides.
func comparableName(name *pkix.Name) string {
	parts := make([]string, len(name.Names))
	for i, attribute := range name.Names {
		parts[i] = attribute.Type.String() + "=" + strings.ToLower(strings.Join(strings.Fields(fmt.Sprint(attribute.Value)), " "))
	}
	slices.Sort(parts)
	return strings.Join(parts, "\n")
}
