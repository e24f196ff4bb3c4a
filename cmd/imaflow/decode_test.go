package main

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func decodedLines(t *testing.T, log []byte) []string {
	t.Helper()
	var out bytes.Buffer
	if err := printRecords(&out, bytes.NewReader(log)); err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n")
}

func TestDecodePrintsEveryRecord(t *testing.T) {
	for _, capture := range fixture.All(t) {
		fromBinary, fromASCII := decodedLines(t, capture.Log(t)), decodedLines(t, capture.Read(t, "ascii_runtime_measurements"))
		if want := capture.Number(t, "runtime_measurements_count"); uint64(len(fromBinary)) != want || len(fromASCII) != len(fromBinary) {
			t.Fatalf("%s: %d and %d lines, want %d", capture.Name, len(fromBinary), len(fromASCII), want)
		}
		for i, line := range fromBinary {
			if line != fromASCII[i] || !json.Valid([]byte(line)) {
				t.Fatalf("%s:\n%s\n%s", capture.Name, line, fromASCII[i])
			}
		}
	}
}

func TestDecodeFields(t *testing.T) {
	for _, c := range []struct {
		capture string
		record  int
		want    string
	}{
		{"lifecycle-6.12", 49, `"name":"a,b;c=d","uuid":"x=1,y=2;z","major":253`},
		{"lifecycle-6.12", 57, `"name_hex":"` + hex.EncodeToString([]byte("raw\xff\x01\tbytes")) + `"`},
		{"all-targets-6.12", 32, `"cipher_string":"xchacha12,aes-adiantum-plain64"`},
		{"big-tables-6.12", 116, `"truncated":true`},
		{"clear-rename-6.12", 7, `"buffer":"` + hex.EncodeToString([]byte("dm_version="))},
		{"per-rule-templates-6.12", 26, `"dm_error":"the record has no payload`},
		{"per-rule-templates-6.12", 4, `"violation":true`},
	} {
		if line := decodedLines(t, fixture.Named(c.capture).Log(t))[c.record-1]; !strings.Contains(line, c.want) {
			t.Errorf("%s lacks %s", line, c.want)
		}
	}
}

func TestDecodeEscapesTerminalControls(t *testing.T) {
	line := decodedLines(t, []byte("10 "+strings.Repeat("0", 40)+" ima-ng sha1:00 /é\x1b\x7f\u009b\u202e\U000e0001\n"))[0]
	if want := `"name":"/é\u001b\u007f\u009b\u202e\udb40\udc01"`; !strings.Contains(line, want) {
		t.Errorf("%q lacks %s", line, want)
	}
}
