package tpm

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func tool(t *testing.T, host *swtpm.Host, name string, args ...string) string {
	t.Helper()
	command := exec.Command(fixture.Tool(t, name), args...)
	command.Env = append(os.Environ(), "TPM2TOOLS_TCTI=swtpm:path="+host.Socket)
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, output)
	}
	return string(output)
}

func save(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestKeyDependsOnlyOnTheTPMAndTheLabel(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	running := &TPM{Path: host.Socket}
	first := must(running.Key(t.Context()))
	host.Reboot()
	for name, device := range map[string]*TPM{"a new agent": {Path: host.Socket}, "one with a context from before": running} {
		if key := must(device.Key(t.Context())); !bytes.Equal(key.TPM2B, first.TPM2B) {
			t.Errorf("after a reboot, %s has another key", name)
		}
	}
	for name, device := range map[string]*TPM{"label": {Path: host.Socket, KeyLabel: "2"}, "TPM": {Path: swtpm.Start(t, "sha256").Socket}} {
		if key := must(device.Key(t.Context())); bytes.Equal(key.PEM, first.PEM) {
			t.Errorf("another %s gives the same key", name)
		}
	}
	path := save(t, first.TPM2B)
	if printed := tool(t, host, "tpm2_print", "-t", "TPM2B_PUBLIC", path); !strings.Contains(printed, "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|sign") {
		t.Errorf("not a restricted signing key:\n%s", printed)
	}
	if pem := tool(t, host, "tpm2_print", "-t", "TPM2B_PUBLIC", "-f", "pem", path); pem != string(first.PEM) {
		t.Errorf("PEM is\n%s\ntpm2_print gives\n%s", first.PEM, pem)
	}
}

// The bytes are written out from the TPM specification's layout of TPMT_PUBLIC.
func TestTemplateNeverChanges(t *testing.T) {
	mark := sha256.Sum256([]byte("imaflow attestation key"))
	want := "0023" + "000b" + "00050472" + "0020" + hex.EncodeToString(mark[:]) + "0010" + "0018000b" + "0003" + "0010" +
		"0020e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855" + "0000"
	if got := hex.EncodeToString(tpm2.Marshal(template(""))); got != want {
		t.Errorf("every enrolled host would get a new key:\n got %s\nwant %s", got, want)
	}
}

func TestQuoteAgreesWithTPM2Tools(t *testing.T) {
	for _, c := range []struct {
		banks            string
		aggregate        int
		log              PCRs
		selection, other string
	}{
		{"sha1,sha256", 32, 1<<10 | 1<<11, "sha256:0,1,2,3,4,5,6,7,8,9,10,11,12,13,14", "sha256:0,1,2,3,4,5,6,7,8,9,12,13,14"},
		{
			"sha256,sha512", 64, 1 << 10, "sha256:0,1,2,3,4,5,6,7,8,9,10,11,12,13,14+sha512:0,1,2,3,4,5,6,7,8,9",
			"sha256:0,1,2,3,4,5,6,7,8,9,11,12,13,14+sha512:0,1,2,3,4,5,6,7,8,9",
		},
		{"sha1,sha384", 32, 1<<8 | 1<<40, "sha384:0,1,2,3,4,5,6,7,8,9,10,11,12,13,14", "sha384:0,1,2,3,4,5,6,7,9,11,12,13,14"},
		{"sha1", 20, 0, "sha1:0,1,2,3,4,5,6,7,8,9,10,11,12,13,14", "sha1:0,1,2,3,4,5,6,7,8,9,11,12,13,14"},
	} {
		t.Run(c.banks, func(t *testing.T) {
			host := swtpm.Start(t, strings.Split(c.banks, ",")...)
			nonce := bytes.Repeat([]byte{7}, 32)
			request := Request{QualifyingData: nonce, LogPCRs: c.log, BootAggregate: bytes.Repeat([]byte{1}, c.aggregate)}
			quote := must((&TPM{Path: host.Socket}).Quote(t.Context(), request))
			tool(t, host, "tpm2_checkquote", "-u", save(t, quote.Key.PEM), "-m", save(t, quote.Attest),
				"-s", save(t, quote.Signature), "-g", "sha256", "-q", hex.EncodeToString(nonce))

			values := save(t, nil)
			tool(t, host, "tpm2_pcrread", c.selection, "-o", values)
			if digest := sha256.Sum256(must(os.ReadFile(values))); !bytes.HasSuffix(quote.Attest, digest[:]) {
				t.Errorf("the quote is not over %s", c.selection)
			}
			var want []string
			for other := range strings.SplitSeq(c.other, "+") {
				bank, _, _ := strings.Cut(other, ":")
				for _, m := range regexp.MustCompile(`(\d+) *: 0x(\w+)`).FindAllStringSubmatch(tool(t, host, "tpm2_pcrread", other), -1) {
					want = append(want, bank+":"+m[1]+"="+strings.ToLower(m[2]))
				}
			}
			if string(quote.PCRValues) != strings.Join(want, ",") {
				t.Errorf("values are %s, want %s", quote.PCRValues, want)
			}
		})
	}
}

func TestLeftoverKeysAreFlushedAndOthersKept(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	host.Use(func(conn transport.TPM) {
		for _, public := range []tpm2.TPMTPublic{tpm2.ECCSRKTemplate, template(""), template("old")} {
			must(tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHEndorsement, InPublic: tpm2.New2B(public)}.Execute(conn))
		}
	})
	device := &TPM{Path: host.Socket}
	for range 10 {
		must(device.Quote(t.Context(), Request{}))
	}
	if _, err := device.Quote(t.Context(), Request{QualifyingData: make([]byte, 200)}); err == nil {
		t.Error("the TPM took 200 bytes of qualifying data")
	}
	if n := host.Loaded(); n != 1 {
		t.Errorf("%d objects are loaded, want only the other program's", n)
	}
}

// meddler extends PCR 4 just before its first quote.
type meddler struct {
	transport.TPM
	quotes int
}

func (m *meddler) Send(command []byte) ([]byte, error) {
	if bytes.Equal(command[6:10], []byte{0, 0, 0x01, 0x58}) {
		if m.quotes++; m.quotes == 1 {
			must(tpm2.PCREvent{PCRHandle: tpm2.TPMHandle(4), EventData: tpm2.TPM2BEvent{Buffer: []byte("late")}}.Execute(m.TPM))
		}
	}
	return m.TPM.Send(command)
}

func TestQuoteIsRepeatedWhenAValueMoves(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	host.Use(func(conn transport.TPM) {
		bank := must(activeBanks(conn))[0].only(1 << 4)
		m := &meddler{TPM: conn}
		quote := must(new(TPM).steadyQuote(m, nil, selectionOf(bank), bank))
		digest := sha256.Sum256(must(hex.DecodeString(strings.TrimPrefix(string(quote.PCRValues), "sha256:4="))))
		if m.quotes != 2 || !bytes.HasSuffix(quote.Attest, digest[:]) {
			t.Errorf("after %d quotes, %s and %x", m.quotes, quote.PCRValues, quote.Attest)
		}
	})
}

// recorder notes each command's code.
type recorder struct {
	transport.TPM
	commands []tpm2.TPMCC
}

func (r *recorder) Send(command []byte) ([]byte, error) {
	r.commands = append(r.commands, tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])))
	return r.TPM.Send(command)
}

func TestTheKeyIsLoadedForTheQuoteAlone(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	device := &TPM{Path: host.Socket}
	must(device.Key(t.Context()))
	host.Use(func(conn transport.TPM) {
		r := &recorder{TPM: conn}
		selection, others := choose(must(activeBanks(conn)), Request{})
		must(device.steadyQuote(r, nil, selection, others...))
		want := []tpm2.TPMCC{
			tpm2.TPMCCPCRRead, tpm2.TPMCCPCRRead, tpm2.TPMCCGetCapability,
			tpm2.TPMCCContextLoad, tpm2.TPMCCQuote, tpm2.TPMCCFlushContext, tpm2.TPMCCPCRRead, tpm2.TPMCCPCRRead,
		}
		if !slices.Equal(r.commands, want) {
			t.Errorf("commands are %x, want %x", r.commands, want)
		}
	})
}

func TestNoQuoteOfATPMThatIMABypasses(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	host.RestartTPM()
	device, request := &TPM{Path: host.Socket}, Request{BootAggregate: make([]byte, 32)}
	if _, err := device.Quote(t.Context(), request); !errors.Is(err, ErrNotExtended) {
		t.Errorf("got %v, want ErrNotExtended", err)
	}
	host.Extend(decode.Record{PCR: 10})
	must(device.Quote(t.Context(), request))
}

func TestEndorsementPassword(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	before := must((&TPM{Path: host.Socket}).Key(t.Context()))
	tool(t, host, "tpm2_changeauth", "-c", "e", "secret")
	if _, err := (&TPM{Path: host.Socket}).Key(t.Context()); err == nil || !strings.Contains(err.Error(), "password") {
		t.Errorf("without the password: %v", err)
	}
	if after := must((&TPM{Path: host.Socket, EndorsementAuth: []byte("secret")}).Key(t.Context())); !bytes.Equal(before.PEM, after.PEM) {
		t.Error("the password changed the key")
	}
}

func TestWhatIsNoTPM(t *testing.T) {
	file := save(t, []byte("kept"))
	if _, err := (&TPM{Path: file}).Key(t.Context()); err == nil || string(must(os.ReadFile(file))) != "kept" {
		t.Errorf("a plain file: %v", err)
	}
	if _, err := (&TPM{Path: file + ".absent"}).Key(t.Context()); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent device: %v", err)
	}
}
