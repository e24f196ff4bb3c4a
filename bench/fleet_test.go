package bench

import (
	"bytes"
	"crypto"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

type parsed struct {
	record
	whole, data []byte
}

// parse reads a binary log of the three templates that hosts write.
func parse(log []byte) []parsed {
	field := func(b []byte) (value, rest []byte) {
		n := 4 + binary.LittleEndian.Uint32(b)
		return b[4:n], b[n:]
	}
	var all []parsed
	for len(log) > 0 {
		template, rest := field(log[24:])
		data, rest := field(rest)
		digest, fields := field(data)
		name, fields := field(fields)
		p := parsed{whole: log[:len(log)-len(rest)], data: data}
		p.template, p.name = string(template), string(name[:len(name)-1])
		copy(p.digest[:], digest[len("sha256:\x00"):])
		if len(fields) > 0 {
			p.last, _ = field(fields)
		}
		all, log = append(all, p), rest
	}
	return all
}

func TestRecordsAreWrittenAsTheKernelWroteThem(t *testing.T) {
	capture := fixture.Named("tcb-mixed-6.12")
	ascii := capture.Read(t, "ascii_runtime_measurements")
	templates := map[string]bool{}
	for i, p := range parse(capture.Log(t)) {
		if p.whole[0] != imaPCR || !bytes.HasPrefix(p.data[4:], []byte("sha256:")) {
			continue
		}
		templates[p.template] = true
		digest := [20]byte(p.whole[4:])
		if !bytes.Equal(p.appendTo(nil, digest, false), p.whole) || !bytes.Contains(ascii, p.appendTo(nil, digest, true)) {
			t.Fatalf("record %d differs from the kernel's", i+1)
		}
	}
	if len(templates) != 3 {
		t.Fatalf("compared the templates %v", templates)
	}
}

func TestEventsAreWrittenAsTheKernelWroteThem(t *testing.T) {
	targets := parse(fixture.Named("all-targets-6.12").Log(t))
	lifecycle := parse(fixture.Named("lifecycle-6.12").Log(t))
	same := func(got record, want parsed) {
		t.Helper()
		if !bytes.Equal(got.templateData(), want.data) {
			t.Errorf("got  %s\nwant %s", got.last, want.last)
		}
	}
	d := device{name: "crypt-capi", minor: 12}
	same(d.load(8192, cryptTarget("capi:xts(aes)-plain64", 64))[0], targets[25])
	same(d.resume(), targets[26])

	d = device{name: "verity-tasklet", minor: 33}
	same(d.load(2048, verityTarget("7:12", "7:13", "4e329a23843aa0ef18dd3653ec7b19c9093296bc30ab6c9f7c7cab53cdeb52b7",
		"eaaefc9ecebe9de79d7924ecad6a3802d3cd2cee57d1a2b10aa4e4b9aad904d5", ""))[0], targets[91])

	d = device{name: "linear1", uuid: "linear-uuid"}
	same(d.load(2048, linearTarget("7:0", 0), linearTarget("7:1", 4096))[0], targets[1])
	same(d.resume(), targets[2])

	d = device{name: "renamed", uuid: "1234-5678", targets: 1, sectors: 4096}
	d.tableHash = [32]byte(must(hex.DecodeString("1542b73bc86b482a675bf9230b70559ebe901586cc0d9c0023901e58fa868244")))
	same(d.remove(), lifecycle[8])
}

func TestLongTablesAreCutWhereTheKernelCutThem(t *testing.T) {
	records := parse(fixture.Named("big-tables-6.12").Log(t))
	head := regexp.MustCompile(`name=([^,]*),uuid=([^,]*),major=253,minor=(\d+),minor_count=1,num_targets=1000;`)
	row := regexp.MustCompile(`target_len=(\d+),([^;]*;)`)
	var (
		d       device
		sectors uint64
		rows    []string
		want    []record
	)
	for _, p := range records {
		if m := head.FindStringSubmatch(string(p.last)); m != nil && p.name == "dm_table_load" {
			d.name, d.uuid = m[1], m[2]
			must(fmt.Sscan(m[3], &d.minor))
			for _, m := range row.FindAllStringSubmatch(string(p.last), -1) {
				must(fmt.Sscan(m[1], &sectors))
				rows = append(rows, m[2])
			}
			want = append(want, p.record)
		}
	}
	if got := d.load(sectors, rows...); len(want) < 20 || !reflect.DeepEqual(got, want) {
		t.Fatalf("the %d records differ from the kernel's %d", len(got), len(want))
	}
}

func TestReferenceMixHasItsStatedCost(t *testing.T) {
	m := NewFleet(Config{Hosts: 1, Batch: 9001}).Hosts[0].Next()
	blocks := func(b []byte) float64 { return float64((len(b) + 9 + 63) / 64) }
	var size, sha1Blocks, sha256Blocks float64
	for _, p := range parse(m.Records)[1:] {
		size += float64(len(p.whole)) / 9000
		sha1Blocks += blocks(p.data) / 9000
		sha256Blocks += (blocks(p.data) + blocks(p.last) + 2) / 9000
	}
	if math.Abs(size-411) > 1 || math.Abs(sha256Blocks-13.6) > 0.15 || math.Abs(sha1Blocks-6.4) > 0.1 {
		t.Fatalf("%.1f bytes, %.2f SHA-256 blocks, %.2f SHA-1 blocks", size, sha256Blocks, sha1Blocks)
	}
}

func TestFileMixIsShapedLikeTheCapture(t *testing.T) {
	shape := func(log []byte) (size, dm float64) {
		records := parse(log)
		return float64(len(log)) / float64(len(records)), float64(bytes.Count(log, []byte(dmVersion))) / float64(len(records))
	}
	wantSize, wantDM := shape(fixture.Named("tcb-mixed-6.12").Log(t))
	size, dm := shape(NewFleet(Config{Hosts: 1, Mix: Files, Batch: 50000}).Hosts[0].Next().Records)
	if math.Abs(size/wantSize-1) > 0.03 || math.Abs(dm/wantDM-1) > 0.2 {
		t.Fatalf("%.1f bytes and %.4f dm events a record, want %.1f and %.4f", size, dm, wantSize, wantDM)
	}
}

func TestNoRecordRepeats(t *testing.T) {
	for _, config := range []Config{{}, {Devices: 3}, {Targets: 100}, {Mix: Files}, {Mix: Steady}} {
		config.Hosts = 5
		fleet, seen := NewFleet(config), map[string]bool{}
		for range 10 {
			for _, m := range fleet.Round() {
				for _, p := range parse(m.Records) {
					if seen[string(p.data)] {
						t.Fatalf("%+v repeats %q", config, p.data)
					}
					seen[string(p.data)] = true
				}
			}
		}
	}
}

func TestTheSeedFixesEveryByte(t *testing.T) {
	run := func(seed uint64) [][]Message {
		fleet := NewFleet(Config{Seed: seed, Hosts: 12, Keys: MixedKeys, Batch: 7})
		for i, fault := range Faults() {
			fleet.Hosts[i].Plant(fault)
		}
		first := fleet.Round()
		fleet.Hosts[11].Reboot()
		return [][]Message{first, fleet.Round()}
	}
	if first := run(1); !reflect.DeepEqual(first, run(1)) || reflect.DeepEqual(first, run(2)) {
		t.Fatal("the messages do not follow from the seed")
	}
}

func write(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestEvmctlReplaysHonestLogsOnly(t *testing.T) {
	evmctl := fixture.Tool(t, "evmctl")
	matches := func(h *Host, log []byte) bool {
		var pcrs strings.Builder
		for i := range 24 {
			value := make([]byte, 32)
			if i == imaPCR {
				value = h.PCR(crypto.SHA256)
			}
			fmt.Fprintf(&pcrs, "PCR-%02d: %x\n", i, value)
		}
		return exec.Command(evmctl, "ima_measurement", "--pcrs", "sha256,"+write(t, []byte(pcrs.String())), write(t, log)).Run() == nil
	}
	for _, mix := range []Mix{Reference, Files, Steady} {
		for _, fault := range []Fault{EditedByte, DroppedRecord, Gap} {
			h := NewFleet(Config{Hosts: 1, Mix: mix, KeepLog: true}).Hosts[0]
			log := append(h.Next().Records, h.Next().Records...)
			if !matches(h, log) {
				t.Errorf("mix %d: an honest log does not match", mix)
			}
			h.Plant(fault)
			if log = append(log, h.Next().Records...); matches(h, log) {
				t.Errorf("mix %d: the log matches in spite of the %v", mix, fault)
			}
			if !matches(h, h.Resend().Records) {
				t.Errorf("mix %d: the log sent again after the %v does not match", mix, fault)
			}
		}
	}
}

func TestTPMToolsAcceptHonestQuotesOnly(t *testing.T) {
	checkquote := fixture.Tool(t, "tpm2_checkquote")
	for _, keys := range []KeyType{ECDSA, RSA} {
		h := NewFleet(Config{Hosts: 1, Keys: keys}).Hosts[0]
		check := func(m Message) ([]byte, error) {
			return exec.Command(checkquote, "-u", write(t, h.PublicKey()), "-m", write(t, m.Quote), "-s", write(t, m.Signature),
				"-g", "sha256", "-q", hex.EncodeToString(m.Nonce), "-f", write(t, h.PCR(crypto.SHA256)), "-l", "sha256:10").CombinedOutput()
		}
		if out, err := check(h.Next()); err != nil {
			t.Errorf("key type %d: %v\n%s", keys, err, out)
		}
		h.Plant(WrongKey)
		if _, err := check(h.Next()); err == nil {
			t.Errorf("key type %d: a quote by the wrong key was accepted", keys)
		}
	}
}
