package agent_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"strings"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/enrol"
)

// caller speaks the protocol by hand, with a machine's TPM.
type caller struct {
	candidate
	device   *tpm.TPM
	keys     []*tpm.EK
	producer *ingest.Producer
	control  *control.Subscriber
}

func newCaller(c candidate) *caller {
	k := &caller{
		candidate: c, device: &tpm.TPM{Path: c.Socket}, keys: c.endorsement().Keys,
		producer: ingest.NewProducer(c.config.Cluster), control: control.NewSubscriber(c.config.Cluster, c.config.Host, control.Position{}),
	}
	c.t.Cleanup(k.producer.Close)
	c.t.Cleanup(k.control.Close)
	return k
}

func (k *caller) offer(index int) *enrol.Offer {
	key, err := k.device.Key(k.t.Context())
	check(k.t, err)
	sent := enrol.EK{Public: k.keys[index].Public}
	if certificate := k.keys[index].Certificate; certificate != nil {
		sent.Certificate = certificate.Raw
	}
	return &enrol.Offer{Key: key.TPM2B, EKs: []enrol.EK{sent}}
}

func (k *caller) send(offer *enrol.Offer) {
	if offer == nil {
		offer = &enrol.Offer{Key: k.offer(0).Key}
	}
	header, err := json.Marshal(offer)
	check(k.t, err)
	check(k.t, k.producer.Send(k.t.Context(), ingest.Message{Host: k.config.Host, BootID: k.BootID, FirstRecord: 1, Enrolment: header}))
}

func (k *caller) challenge(offer *enrol.Offer) *enrol.Challenge {
	k.control.Await([]string{enrol.Tag(k.config.Host, offer.EKs[0].Public, offer.Key)})
	sent := time.Now().UnixMilli()
	k.send(offer)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(200 * time.Millisecond) {
		_, err := k.control.Poll(k.t.Context(), k.BootID)
		check(k.t, err)
		if c := k.control.TakeChallenge(); c != nil && c.Time >= sent {
			return c
		}
	}
	k.t.Fatal("no challenge came: ", k.value("message", "anomalies"))
	return nil
}

func (k *caller) open(c *enrol.Challenge) ([]byte, error) {
	return k.device.Activate(k.t.Context(), k.keys[0], c.Credential, c.Seed)
}

// prove returns the answer to an offer of the first endorsement key, and does not send it.
func (k *caller) prove(offer *enrol.Offer) *enrol.Offer {
	c := k.challenge(offer)
	secret, err := k.open(c)
	check(k.t, err)
	answer := *offer
	answer.Answer = &enrol.Answer{Time: c.Time, Proof: enrol.Proof(secret, k.config.Host)}
	return &answer
}

// sendAsBoot sends a forgery under a boot id of its own, so that it has its own anomaly.
func (k *caller) sendAsBoot(name string, offer enrol.Offer) {
	real := k.BootID
	k.BootID = name
	k.send(&offer)
	k.BootID = real
}

func (k *caller) refused(name string, offer enrol.Offer, reason string) {
	k.t.Helper()
	k.sendAsBoot(name, offer)
	k.await("countIf(kind = 'enrolment_refused' AND boot_id = '"+name+"' AND message LIKE '%"+reason+"%')", "anomalies", "1")
}

func (k *caller) edited(public []byte, edit func(*tpm2.TPMTPublic)) []byte {
	area, err := tpm2.Unmarshal[tpm2.TPMTPublic](public[2:])
	check(k.t, err)
	edit(area)
	return tpm2.Marshal(tpm2.New2B(*area))
}

// forgeries come from someone who may even use the host's TPM.
func forgeries(c candidate) {
	c.list("")
	stop := c.run()
	c.awaitEnrolled()
	stop()
	const record = "(state, ek, key_fingerprint, time)"
	before := c.value(record, "enrolments")
	k := newCaller(c)
	honest := *k.offer(0)
	with := func(offer enrol.Offer, key []byte) enrol.Offer { offer.Key = key; return offer }

	// CVE-2026-137398: each attribute is demanded.
	for name, edit := range map[string]func(*tpm2.TPMAObject){
		"fixedTPM": func(a *tpm2.TPMAObject) { a.FixedTPM = false }, "fixedParent": func(a *tpm2.TPMAObject) { a.FixedParent = false },
		"origin": func(a *tpm2.TPMAObject) { a.SensitiveDataOrigin = false }, "restricted": func(a *tpm2.TPMAObject) { a.Restricted = false },
		"sign": func(a *tpm2.TPMAObject) { a.SignEncrypt = false }, "decrypt": func(a *tpm2.TPMAObject) { a.Decrypt = true },
	} {
		k.sendAsBoot(name, with(honest, k.edited(honest.Key, func(p *tpm2.TPMTPublic) { edit(&p.ObjectAttributes) })))
	}
	c.await("uniqExactIf(boot_id, kind = 'enrolment_refused' AND message LIKE '%not a restricted signing key%')", "anomalies", "6")

	// A software key may claim every attribute, but the TPM opens nothing that is made for its name.
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(c.t, err)
	point, err := private.PublicKey.Bytes()
	check(c.t, err)
	software := with(honest, k.edited(honest.Key, func(p *tpm2.TPMTPublic) {
		p.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
			X: tpm2.TPM2BECCParameter{Buffer: point[1:33]}, Y: tpm2.TPM2BECCParameter{Buffer: point[33:]},
		})
	}))
	if _, err := k.open(k.challenge(&software)); err == nil {
		c.t.Error("the TPM opened a challenge for a software key")
	}

	// CVE-2022-1053 and CVE-2021-3406: the answer for one key serves for no other, nor for another name.
	answer := k.prove(&honest)
	k.refused("swapped-key", with(*answer, software.Key), "is wrong")
	swapped := *answer
	swapped.EKs = k.offer(1).EKs
	k.refused("swapped-ek", swapped, "is wrong")
	other := *k
	other.candidate = c.as("another-name")
	other.refused("other-name", *answer, "is wrong")

	// CVE-2023-38201: a wrong answer teaches nothing, and neither does a rejected message.
	wrong := *answer
	wrong.Answer = &enrol.Answer{Time: answer.Answer.Time, Proof: bytes.Repeat([]byte{1}, 32)}
	k.refused("guess", wrong, "is wrong")
	told := c.value("(message, details)", "anomalies")
	for _, proof := range []string{hex.EncodeToString(answer.Answer.Proof), base64.RawStdEncoding.EncodeToString(answer.Answer.Proof)} {
		if strings.Contains(told, proof[:16]) {
			c.t.Errorf("an anomaly gives the answer away: %s", told)
		}
	}

	// CVE-2026-1709: nothing on the hosts' topic takes an enrolment away.
	for _, order := range []string{`{"action":"unpin"}`, `{"key":null,"eks":[]}`, `null`, `delete`} {
		check(c.t, k.producer.Send(c.t.Context(), ingest.Message{Host: c.config.Host, BootID: "orders", FirstRecord: 1, Enrolment: []byte(order)}))
	}
	k.refused("last", enrol.Offer{Key: honest.Key}, "no endorsement key")

	c.await(record, "enrolments", before)
	c.awaitEnrolled()
	c.await("count()", "findings", "0")
}

func replayedAnswer(c candidate) {
	c.list("")
	k := newCaller(c)
	first := k.prove(k.offer(0))
	k.send(first)
	k.send(first)
	c.await("key_fingerprint", "enrolments", c.keyFingerprint())
	c.config.KeyLabel = "second"
	c.run()
	c.awaitEnrolled()
	c.awaitAnomalies()
	k.refused("replay", *first, "replayed")
	c.await("key_fingerprint", "enrolments", c.keyFingerprint())
	c.awaitEnrolled()
}

// otherHierarchy proves a key of the owner's hierarchy, in which the TPM disguises its count of boots.
func otherHierarchy(c candidate) {
	c.list("p384")
	k := newCaller(c)
	offer := k.offer(2)
	template, err := tpm2.Unmarshal[tpm2.TPMTPublic](offer.Key[2:])
	check(c.t, err)
	withKey := func(work func(transport.TPM, tpm2.AuthHandle)) {
		c.Use(func(conn transport.TPM) {
			created, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(*template)}.Execute(conn)
			check(c.t, err)
			offer.Key = tpm2.Marshal(created.OutPublic)
			work(conn, tpm2.AuthHandle{Handle: created.ObjectHandle, Name: created.Name, Auth: tpm2.PasswordAuth(nil)})
			_, err = tpm2.FlushContext{FlushHandle: created.ObjectHandle}.Execute(conn)
			check(c.t, err)
		})
	}
	withKey(func(transport.TPM, tpm2.AuthHandle) {})
	challenge := k.challenge(offer)
	m := ingest.Message{Host: c.config.Host, BootID: c.BootID, FirstRecord: 1}
	withKey(func(conn transport.TPM, key tpm2.AuthHandle) {
		ek, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHEndorsement, InPublic: tpm2.BytesAs2B[tpm2.TPMTPublic](k.edited(offer.EKs[0].Public,
			func(p *tpm2.TPMTPublic) { p.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{}) })[2:])}.Execute(conn)
		check(c.t, err)
		opened, err := tpm2.ActivateCredential{
			ActivateHandle: key, KeyHandle: tpm2.NamedHandle{Handle: ek.ObjectHandle, Name: ek.Name},
			CredentialBlob: tpm2.TPM2BIDObject{Buffer: challenge.Credential}, Secret: tpm2.TPM2BEncryptedSecret{Buffer: challenge.Seed},
		}.Execute(conn)
		check(c.t, err)
		offer.Answer = &enrol.Answer{Time: challenge.Time, Proof: enrol.Proof(opened.CertInfo.Buffer, c.config.Host)}
		command := tpm2.Quote{SignHandle: key, InScheme: tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull}, PCRSelect: tpm2.TPMLPCRSelection{
			PCRSelections: []tpm2.TPMSPCRSelection{{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(10)}},
		}}
		quote, err := command.Execute(conn)
		for attempt := 0; err != nil && attempt < 3; attempt++ {
			quote, err = command.Execute(conn) // A TPM may ask for a retry.
		}
		check(c.t, err)
		m.Quote, m.Signature, m.Key = quote.Quoted.Bytes(), tpm2.Marshal(quote.Signature), offer.Key
	})
	k.send(offer)
	check(c.t, k.producer.Send(c.t.Context(), m))
	c.await("state", "enrolments", "enrolled")
	c.awaitAnomalies("quote_invalid")
}

// borrowedCertificate is CVE-2021-3406: a real TPM's certificate, with another TPM's key.
func borrowedCertificate(c candidate, lent *tpm.EK) {
	c.list("")
	k := newCaller(c)
	offer := k.offer(0)
	offer.EKs[0].Certificate = lent.Certificate.Raw
	k.refused("borrowed", *offer, "of another key")
	c.await("count()", "enrolments", "0")
}
