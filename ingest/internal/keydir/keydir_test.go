package keydir

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEnrolmentFollowsTheFiles(t *testing.T) {
	t.Run("looked at", func(t *testing.T) {
		dir := t.TempDir()
		followFiles(t, dir, Dir(dir).Refresh)
	})
	t.Run("watched", func(t *testing.T) {
		dir := t.TempDir()
		watch := Dir(dir).Watch()
		defer watch.Close()
		followFiles(t, dir, watch.Refresh)
	})
}

func followFiles(t *testing.T, dir string, refresh func(*Enrolment, string, time.Time) bool) {
	first, second := fixture.Named("lifecycle-6.12"), fixture.Named("uefi-6.12")
	pem, tpm2b := filepath.Join(dir, "web.pem"), filepath.Join(dir, "web.tpm2b")
	var e Enrolment
	now, fingerprints := time.Now(), make(map[string]string)
	for _, step := range []struct {
		change   func() error
		key, err string
	}{
		{change: func() error { return nil }},
		{change: func() error { return os.WriteFile(pem, first.Read(t, "ak.pem"), 0o600) }, key: "first"},
		{change: func() error { return os.WriteFile(tpm2b, first.Read(t, "ak.tpm2b"), 0o600) }, key: "first"},
		{change: func() error { return os.WriteFile(pem, second.Read(t, "ak.pem"), 0o600) }, err: "different keys"},
		{change: func() error { return os.Remove(tpm2b) }, key: "second"},
		{change: func() error { return os.WriteFile(pem, nil, 0o600) }, err: "web.pem"},
		{change: func() error { return os.Remove(pem) }},
		{change: func() error { return os.Symlink(first.Path("ak.tpm2b"), tpm2b) }, key: "first"},
		{change: func() error { return os.Symlink("nowhere", pem) }, err: "web.pem"},
		{change: func() error { return os.RemoveAll(dir) }, err: "key directory"},
		{change: func() error { return os.MkdirAll(pem, 0o700) }, err: "not a regular file"},
	} {
		check(t, step.change())
		now = now.Add(recheckAfter)
		reported := refresh(&e, "web", now)
		if (e.Key != nil) != (step.key != "") || reported != (step.err != "") || reported && !strings.Contains(e.Err.Error(), step.err) {
			t.Fatalf("want %+v, got key %v and error %v", step, e.Key != nil, e.Err)
		}
		if refresh(&e, "web", now) || (e.Err != nil) != reported {
			t.Fatalf("%+v: an error must last, and be reported once", step)
		}
		if e.Key != nil {
			if name, seen := fingerprints[e.Key.Fingerprint()]; seen && name != step.key {
				t.Fatalf("got the %s key, want the %s", name, step.key)
			}
			fingerprints[e.Key.Fingerprint()] = step.key
		}
	}
	if len(fingerprints) != 2 {
		t.Errorf("saw %d keys, want 2", len(fingerprints))
	}
}

func TestAHostIDIsNeverAPath(t *testing.T) {
	root := t.TempDir()
	dir := filepath.Join(root, "keys")
	check(t, os.MkdirAll(filepath.Join(dir, "sub"), 0o700))
	for _, path := range []string{"outside.pem", "keys.pem", "keys/inside.pem", "keys/sub/deep.pem"} {
		check(t, os.WriteFile(filepath.Join(root, path), fixture.Named("uefi-6.12").Read(t, "ak.pem"), 0o600))
	}
	for _, host := range []string{
		"../outside", "sub/deep", "./inside", "sub/../inside", "/inside", ".", "..", filepath.Join(root, "outside"), strings.Repeat("x", 255),
	} {
		var e Enrolment
		if Dir(dir).Refresh(&e, host, time.Now()); e.Key != nil || e.Err != nil {
			t.Errorf("%q: key %v, error %v", host, e.Key != nil, e.Err)
		}
	}
}

func TestHostIDWithASlash(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, "escaped"), 0o700))
	for _, path := range []string{"escaped/eu%2Fweb-1.pem", "escaped/CORP%5Cdb%251.pem", "us%2Fweb-1.pem"} {
		check(t, os.WriteFile(filepath.Join(dir, path), fixture.Named("uefi-6.12").Read(t, "ak.pem"), 0o600))
	}
	for host, enrolled := range map[string]bool{
		"eu/web-1": true, `CORP\db%1`: true, "us%2Fweb-1": true,
		"eu%2Fweb-1": false, "us/web-1": false, "escaped/eu%2Fweb-1": false,
	} {
		var e Enrolment
		if Dir(dir).Refresh(&e, host, time.Now()); (e.Key != nil) != enrolled || e.Err != nil {
			t.Errorf("%q: key %v, error %v", host, e.Key != nil, e.Err)
		}
	}
}
