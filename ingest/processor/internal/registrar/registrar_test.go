package registrar

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/ingest/internal/enrol"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newEK(edit func(*tpm2.TPMTPublic)) []byte {
	point, area := must(ecdh.P256().GenerateKey(rand.Reader)).PublicKey().Bytes(), tpm2.ECCEKTemplate
	area.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
		X: tpm2.TPM2BECCParameter{Buffer: point[1:33]}, Y: tpm2.TPM2BECCParameter{Buffer: point[33:]},
	})
	edit(&area)
	return tpm2.Marshal(tpm2.New2B(area))
}

func unedited(*tpm2.TPMTPublic) {}

func newRegistrar() *Registrar {
	return &Registrar{
		Secret: []byte("secret"), OwnerOf: func(ek.Fingerprint) string { return "" }, Log: slog.New(slog.DiscardHandler),
		Lobby: NewLobby(1, nil), Send: func(string, *enrol.Challenge) {},
	}
}

func TestUnfitEndorsementKeysAreRefused(t *testing.T) {
	for want, public := range map[string][]byte{
		"<nil>":        newEK(unedited),
		"TPM2B_PUBLIC": append(newEK(unedited), 0),
		"restricted":   newEK(func(p *tpm2.TPMTPublic) { p.ObjectAttributes.Restricted = false }),
		"SHA-2":        newEK(func(p *tpm2.TPMTPublic) { p.NameAlg = tpm2.TPMAlgSHA1 }),
		"not a valid":  newEK(func(p *tpm2.TPMTPublic) { p.Unique = tpm2.ECCEKTemplate.Unique }),
		"2048":         tpm2.Marshal(tpm2.New2B(tpm2.RSAEKTemplate)),
	} {
		header := must(json.Marshal(enrol.Offer{EKs: []enrol.EK{{Public: public}}}))
		if err := newRegistrar().Read("host", header, time.Now()).Offer.Err; !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%v, want %s", err, want)
		}
	}
}

func TestOnlyTheMessagesTimeCounts(t *testing.T) {
	r, vendor, public, now := newRegistrar(), swtpm.NewAuthority(t, "vendor", nil), newEK(unedited), time.Now()
	r.Roots = must(ek.ReadRoots(fstest.MapFS{"root": {Data: vendor.DER}}))
	proof := enrol.Proof(enrol.Secret(r.Secret, "host", public, nil, now.UnixMilli()), "host")
	header := must(json.Marshal(enrol.Offer{
		EKs: []enrol.EK{{Public: public, Certificate: vendor.Certify(public)}}, Answer: &enrol.Answer{Time: now.UnixMilli(), Proof: proof},
	}))
	if o := r.Read("host", header, now.Add(time.Minute)).Offer; o.Err != nil || o.Challenged.IsZero() || !o.EKs[0].Certified {
		t.Errorf("in time: %+v", o)
	}
	late := now.Add(2 * time.Hour)
	if o := r.Read("host", header, late).Offer; o.Err == nil || !o.Challenged.IsZero() || o.EKs[0].Certified {
		t.Errorf("late: %+v", o)
	}
	if r.IgnoreDates = true; !r.Read("host", header, late).Offer.EKs[0].Certified {
		t.Error("an expired certificate is refused although dates are ignored")
	}
}

func TestTheLobbyCountsChallengesThatAreStillOut(t *testing.T) {
	stored := map[string]ek.Fingerprint{"first": {1}}
	l := NewLobby(3, func(context.Context) (map[string]ek.Fingerprint, error) { return stored, nil })
	after := func(wait time.Duration, host string, want bool) {
		t.Helper()
		if err := l.Recount(t.Context(), time.Now().Add(wait)); err != nil || l.admit(host) != want {
			t.Errorf("%s after %s: want %v (%v)", host, wait, want, err)
		}
	}
	after(0, "a", true)
	after(0, "b", true)
	after(0, "a", true)
	after(time.Minute, "c", false)
	l.answered("a", ek.Fingerprint{2})
	stored["a"] = ek.Fingerprint{2}
	after(time.Minute, "c", false)
	after(time.Hour, "c", true)
}

func TestTheLobbyKnowsAKeyThatWaitsAlready(t *testing.T) {
	l := NewLobby(9, func(context.Context) (map[string]ek.Fingerprint, error) {
		return map[string]ek.Fingerprint{"elsewhere": {1}}, nil
	})
	l.admit("here")
	l.answered("here", ek.Fingerprint{2})
	if err := l.Recount(t.Context(), time.Now()); err != nil {
		t.Fatal(err)
	}
	for key, want := range map[ek.Fingerprint]string{{1}: "elsewhere", {2}: "here", {3}: ""} {
		if got := l.answered("alias", key); got != want {
			t.Errorf("key %d waits as %q, want %q", key[0], got, want)
		}
	}
}

func TestNoDamageToAKeyStopsAWorker(t *testing.T) {
	r, public := newRegistrar(), newEK(unedited)
	for at := range public {
		for _, value := range []byte{0, 1, 0x10, 0x23, 0xff} {
			damaged := bytes.Clone(public)
			damaged[at] = value
			for _, pair := range [][2][]byte{{damaged, public}, {public, damaged}} {
				q := r.Read("host", must(json.Marshal(enrol.Offer{Key: pair[0], EKs: []enrol.EK{{Public: pair[1]}}})), time.Now())
				if !q.Offer.Challenged.IsZero() {
					t.Fatal("an offer passes for an answer")
				}
				if q.Offer.Err == nil {
					q.Offer.Challenge = &q.Offer.EKs[0]
					r.Reply(q)
				}
			}
		}
	}
}
