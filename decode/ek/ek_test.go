package ek_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/testdata/fixture"
)

var today = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type issued struct {
	*x509.Certificate
	key *ecdsa.PrivateKey
}

// issue makes an authority, unless edit says otherwise. It signs itself if there is no parent.
func issue(name string, parent *issued, edit func(*x509.Certificate)) *issued {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(0x112233), Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: today.AddDate(-1, 0, 0), NotAfter: today.AddDate(1, 0, 0),
	}
	if edit != nil {
		edit(template)
	}
	if parent == nil {
		parent = &issued{template, key}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, parent.Certificate, key.Public(), parent.key))
	return &issued{must(x509.ParseCertificate(der)), key}
}

// asEK gives a certificate the TCG's form: no subject, and a critical name that holds only a directory name.
func asEK(c *x509.Certificate) {
	model := must(asn1.Marshal(pkix.RDNSequence{{{Type: asn1.ObjectIdentifier{2, 23, 133, 2, 2}, Value: "model"}}}))
	names := must(asn1.Marshal([]asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 4, IsCompound: true, Bytes: model}}))
	c.Subject, c.IsCA = pkix.Name{}, false
	c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Critical: true, Value: names}}
}

// resigned replaces bytes of the signed part, as no library would issue them.
func resigned(c, parent *issued, old, replacement string) []byte {
	signed := bytes.Replace(c.RawTBSCertificate, []byte(old), []byte(replacement), 1)
	if bytes.Equal(signed, c.RawTBSCertificate) {
		panic("nothing was replaced")
	}
	digest := sha256.Sum256(signed)
	signature := must(ecdsa.SignASN1(rand.Reader, parent.key, digest[:]))
	return must(asn1.Marshal(struct {
		Signed    asn1.RawValue
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}{
		asn1.RawValue{FullBytes: signed}, pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}},
		asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)},
	}))
}

func rootsOf(authorities ...*issued) *ek.Roots {
	dir := fstest.MapFS{"README": {Data: []byte("The vendors' roots.")}, "._a.pem": {Data: []byte("a fork")}}
	for i, a := range authorities {
		dir[fmt.Sprint("vendor/", i)] = &fstest.MapFile{Data: a.Raw}
	}
	return must(ek.ReadRoots(dir))
}

func TestVendorsQuirks(t *testing.T) {
	root := issue("root", nil, nil)
	leaf := issue("", root, asEK)
	text := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Raw}))
	wide := []byte{0xff, 0xfe}
	for _, b := range []byte(text) {
		wide = append(wide, b, 0)
	}
	for name, data := range map[string][]byte{
		"DER":               leaf.Raw,
		"0xFF padding":      slices.Concat(leaf.Raw, bytes.Repeat([]byte{0xff}, 400)),
		"zero padding":      slices.Concat(leaf.Raw, make([]byte, 400)),
		"TPM 1.2 header":    slices.Concat([]byte{0x10, 1, 0, 1, 1, 0x10, 2}, leaf.Raw),
		"leading zeros":     resigned(leaf, root, "\x02\x03\x11\x22\x33", "\x02\x03\x00\x00\x33"),
		"negative serial":   resigned(leaf, root, "\x02\x03\x11\x22\x33", "\x02\x03\x91\x22\x33"),
		"other string type": resigned(leaf, root, "\x13\x04root", "\x0c\x04root"),
		"indented, CRLF":    []byte("\ufeff  " + strings.ReplaceAll(text, "\n", "\r\n  ")),
		"UTF-16":            wide,
		"base64":            []byte(base64.StdEncoding.EncodeToString(leaf.Raw) + "\n"),
	} {
		got, err := ek.Parse(data)
		if err != nil || len(got) != 1 || got[0].Fingerprint != sha256.Sum256(leaf.RawSubjectPublicKeyInfo) {
			t.Errorf("%s: %v, %v", name, got, err)
		} else if err := rootsOf(root).Verify(got[0], nil, today); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	for name, data := range map[string][]byte{
		"empty": nil, "cut": leaf.Raw[:len(leaf.Raw)-1], "a key": leaf.RawSubjectPublicKeyInfo, "no END": []byte(text + text[:200]),
	} {
		if _, err := ek.Parse(data); err == nil {
			t.Errorf("%s is read", name)
		}
	}
}

func TestChains(t *testing.T) {
	root := issue("root", nil, nil)
	middle, twin := issue("middle", root, nil), issue("root", nil, nil)
	leaf := issue("", middle, asEK)
	plain := issue("plain", root, func(c *x509.Certificate) { c.IsCA = false })
	short := issue("short", nil, func(c *x509.Certificate) { c.MaxPathLenZero = true })
	belowShort := issue("below", short, nil)
	critical := issue("x", root, func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: []byte{5, 0}}}
	})
	for name, test := range map[string]struct {
		sent, known []*issued
		at          time.Time
		want        string
	}{
		"link in the directory": {[]*issued{leaf}, []*issued{twin, root, middle}, today, ""},
		"link from the host":    {[]*issued{leaf, middle}, []*issued{root}, today, ""},
		"dates unchecked":       {[]*issued{leaf, middle}, []*issued{root}, time.Time{}, ""},
		"expired":               {[]*issued{leaf, middle}, []*issued{root}, today.AddDate(2, 0, 0), "expired"},
		"not yet valid":         {[]*issued{leaf, middle}, []*issued{root}, today.AddDate(-2, 0, 0), "not valid before"},
		"no link":               {[]*issued{leaf}, []*issued{root}, today, `"CN=middle" is not among`},
		"only a link":           {[]*issued{leaf}, []*issued{middle}, today, `"CN=root" is not among`},
		"root from the host":    {[]*issued{leaf, middle, root}, []*issued{short}, today, "not among"},
		"root of the same name": {[]*issued{leaf, middle}, []*issued{twin}, today, "not issued by"},
		"issued by a leaf":      {[]*issued{issue("", plain, asEK), plain}, []*issued{root}, today, "no authority"},
		"too long":              {[]*issued{issue("", belowShort, asEK), belowShort}, []*issued{short}, today, "only 0"},
		"critical extension":    {[]*issued{critical}, []*issued{root}, today, "1.2.3"},
		"a maze":                {append([]*issued{leaf, middle}, slices.Repeat([]*issued{root}, 20)...), []*issued{short}, today, "too many"},
	} {
		var run []byte
		for _, c := range test.sent {
			run = append(run, c.Raw...)
		}
		sent := must(ek.Parse(run))
		if err := rootsOf(test.known...).Verify(sent[0], sent[1:], test.at); (err == nil) != (test.want == "") || !strings.Contains(fmt.Sprint(err), test.want) {
			t.Errorf("%s: %v, want %q", name, err, test.want)
		}
	}
	if _, err := ek.ReadRoots(fstest.MapFS{"a.pem": {Data: root.Raw}, "b.crt": {Data: []byte("<html>")}}); !strings.Contains(fmt.Sprint(err), "b.crt") {
		t.Errorf("a damaged root: %v", err)
	}
}

func TestRealVendors(t *testing.T) {
	var expected struct {
		Samples []struct {
			File        string
			Authorities []string `json:"ca_files"`
			Chains      bool
			Expires     string `json:"chain_expires"`
			Fingerprint string `json:"spki_sha256"`
		} `json:"ek_certificates"`
	}
	if err := json.Unmarshal(fixture.Public(t, "trust/expected.json"), &expected); err != nil || len(expected.Samples) == 0 {
		t.Fatal("no samples: ", err)
	}
	dir := make(fstest.MapFS)
	for _, sample := range expected.Samples {
		for _, name := range sample.Authorities {
			dir[name] = &fstest.MapFile{Data: fixture.Public(t, "trust/"+name)}
		}
	}
	roots := must(ek.ReadRoots(dir))
	for _, sample := range expected.Samples {
		got, err := ek.Parse(fixture.Public(t, "trust/"+sample.File))
		if err != nil || got[0].Fingerprint.String() != sample.Fingerprint {
			t.Errorf("%s: %v", sample.File, err)
			continue
		}
		expires := must(time.Parse(time.DateOnly, sample.Expires))
		if err := roots.Verify(got[0], nil, expires.AddDate(0, 0, -1)); (err == nil) != sample.Chains {
			t.Errorf("%s: %v, but chains is %v", sample.File, err, sample.Chains)
		}
		if roots.Verify(got[0], nil, expires.AddDate(0, 0, 1)) == nil {
			t.Errorf("%s chains after %s", sample.File, sample.Expires)
		}
	}
}

func FuzzParse(f *testing.F) {
	root := issue("root", nil, nil)
	leaf, roots := issue("", root, asEK), rootsOf(root)
	f.Add(leaf.Raw)
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := ek.Parse(data); err == nil && roots.Verify(got[0], got[1:], today) == nil &&
			got[0].Fingerprint != sha256.Sum256(leaf.RawSubjectPublicKeyInfo) && got[0].Fingerprint != sha256.Sum256(root.RawSubjectPublicKeyInfo) {
			t.Error("a key that the root never certified chains")
		}
	})
}
