package tpm

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func TestEndorsementKeysAreThoseOfOtherTools(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	device := &TPM{Path: host.Socket}
	created := func(algorithm string) []byte {
		public := filepath.Join(t.TempDir(), "ek")
		tool(t, host, "tpm2_createek", "-G", algorithm, "-c", public+".ctx", "-u", public)
		tool(t, host, "tpm2_flushcontext", "-t")
		return must(os.ReadFile(public))
	}
	found := must(device.Endorsement(t.Context(), nil))
	if len(found.Keys) != 3 || len(found.Problems) > 0 {
		t.Fatalf("%d keys, %v", len(found.Keys), found.Problems)
	}
	for i, algorithm := range []string{"rsa2048", "ecc256", "ecc384"} {
		if key := found.Keys[i]; key.Type != EKTypes[i] || !bytes.Equal(key.Public, created(algorithm)) {
			t.Errorf("the %s key is not tpm2_createek's", algorithm)
		}
	}

	tool(t, host, "tpm2_changeauth", "-c", "e", "secret")
	host.Reboot()
	if _, err := device.Endorsement(t.Context(), nil); !errors.Is(err, ErrPassword) {
		t.Errorf("without the password: %v", err)
	}
	device.EndorsementAuth = []byte("secret")
	for _, key := range found.Keys {
		if err := device.TryActivation(t.Context(), key); err != nil || host.Loaded() != 0 {
			t.Errorf("%s: %v, with %d objects left", key.Type, err, host.Loaded())
		}
	}
}

func TestCertificatesComeFromNVOrAFile(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	device := &TPM{Path: host.Socket}
	root := swtpm.NewAuthority(t, "root", nil)
	middle := swtpm.NewAuthority(t, "middle", root)
	plain := must(device.Endorsement(t.Context(), nil)).Keys
	certified := func(given []byte) (types string, found *Endorsement) {
		certificates, _ := ek.Parse(given)
		found = must(device.Endorsement(t.Context(), certificates))
		for _, key := range found.Keys {
			types += fmt.Sprintf("%s:%v ", key.Type, key.Certificate != nil)
		}
		return types, found
	}

	// A certificate longer than one read, and an authority that runs on into the next index.
	host.WriteNV(0x01c00016, append(middle.Certify(plain[2].Public), bytes.Repeat([]byte{0xff}, 900)...))
	host.WriteNV(0x01c00100, middle.DER[:100])
	host.WriteNV(0x01c00101, slices.Concat(middle.DER[100:], root.DER))
	if got, found := certified(nil); got != "p384:true rsa2048:false p256:false " || len(found.Links) != 2 || !bytes.Equal(found.Links[0].Raw, middle.DER) {
		t.Errorf("from NV: %s, %d links", got, len(found.Links))
	}
	if got, _ := certified(middle.Certify(plain[1].Public)); got != "p256:true p384:true rsa2048:false " {
		t.Errorf("from a file: %s", got)
	}

	// A nonce gives another key than the one that the certificate is of.
	host.WriteNV(0x01c0000a, middle.Certify(plain[1].Public))
	host.WriteNV(0x01c0000b, []byte("nonce"))
	if got, found := certified(nil); strings.Contains(got, "p256:true") || !strings.Contains(fmt.Sprint(found.Problems), "0x1c0000a is of another key") {
		t.Errorf("with a nonce: %s, %v", got, found.Problems)
	}

	// A key that the owner keeps is used as it is.
	host.WriteNV(0x01c00002, middle.Certify(plain[0].Public))
	tool(t, host, "tpm2_createek", "-G", "rsa", "-c", "0x81010001")
	_, found := certified(nil)
	if key := found.Keys[0]; key.kept != 0x81010001 || device.TryActivation(t.Context(), key) != nil {
		t.Errorf("the %s key is at %#x", key.Type, key.kept)
	}
	host.Use(func(conn transport.TPM) {
		if sessions := must(listHandles(conn, tpm2.TPMHandle(0x02000000), 0x03ffffff)); len(sessions) > 0 {
			t.Errorf("sessions are left: %x", sessions)
		}
	})
}
