//go:build linux

package main

import (
	"errors"
	"os"
	"strings"
	"testing"
)

func TestMain(m *testing.M) {
	serveIfChild()
	os.Exit(m.Run())
}

func gate(t *testing.T, row, broken string) (string, error) {
	var out strings.Builder
	err := run(t.Context(), options{Gate: true, Rows: []string{row}, Break: broken, Repeats: 1, Scale: 1, Rate: 1000}, &out)
	return out.String(), err
}

func TestTheGateSeesOneAllocation(t *testing.T) {
	if out, err := gate(t, "allocations", ""); err != nil {
		t.Errorf("as it is: %v\n%s", err, out)
	}
	if out, err := gate(t, "allocations", "allocation"); !errors.Is(err, errShort) {
		t.Errorf("with an allocation added: %v\n%s", err, out)
	}
}

func TestAnUnknownRowIsNamed(t *testing.T) {
	if _, err := gate(t, "vectors", ""); err == nil || !strings.Contains(err.Error(), `"vectors"`) {
		t.Fatal(err)
	}
}
