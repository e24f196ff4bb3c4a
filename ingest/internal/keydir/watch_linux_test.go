package keydir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestAWatchMissesNoRevocation(t *testing.T) {
	key := fixture.Named("uefi-6.12").Read(t, "ak.pem")
	write := func(path string) error { return os.WriteFile(path, key, 0o600) }
	empty := func(path string) func() error { return func() error { return os.WriteFile(path, nil, 0o600) } }
	linked := func(link func(from, to string) error) func() error {
		return func() error { return errors.Join(write("elsewhere"), link("elsewhere", "keys/web.pem")) }
	}
	plain := func() error { return write("keys/web.pem") }
	for name, c := range map[string]struct {
		host          string
		enrol, revoke func() error
		within        time.Duration
	}{
		"overwritten":   {"web", plain, empty("keys/web.pem"), recheckAfter},
		"moved away":    {"web", plain, func() error { return os.Rename("keys/web.pem", "old") }, recheckAfter},
		"hard link":     {"web", linked(os.Link), empty("elsewhere"), recheckAfter},
		"symbolic link": {"web", linked(func(from, to string) error { return os.Symlink("../"+from, to) }), empty("elsewhere"), recheckAfter},
		"escaped": {"a/b", func() error {
			return errors.Join(os.Mkdir("keys/escaped", 0o700), write("keys/escaped/a%2Fb.pem"))
		}, empty("keys/escaped/a%2Fb.pem"), recheckAfter},
		"directory swapped":   {"web", plain, func() error { return errors.Join(os.Rename("keys", "old"), os.Mkdir("keys", 0o700)) }, recheckAfter},
		"directory remade":    {"web", plain, func() error { return errors.Join(os.RemoveAll("keys"), os.Mkdir("keys", 0o700)) }, recheckAfter},
		"hard link, made now": {"web", plain, func() error { return errors.Join(os.Link("keys/web.pem", "late"), empty("late")()) }, distrustAfter},
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			check(t, errors.Join(os.Mkdir("keys", 0o700), c.enrol()))
			watch, now := Dir("keys").Watch(), time.Now()
			defer watch.Close()
			var e Enrolment
			if watch.Refresh(&e, c.host, now); e.Key == nil {
				t.Fatal(e.Err)
			}
			check(t, c.revoke())
			if watch.Refresh(&e, c.host, now.Add(c.within)); e.Key != nil {
				t.Error("the key is still in use")
			}
		})
	}
}

func TestAWatchLooksOnlyAfterAChange(t *testing.T) {
	dir := t.TempDir()
	if !isLocal(dir) {
		t.Skip("the temporary directory is on a file system that is not watched")
	}
	watch, start := Dir(dir).Watch(), time.Now()
	defer watch.Close()
	var e Enrolment
	watch.Refresh(&e, "web", start)
	check(t, os.WriteFile(filepath.Join(dir, "web.pem"), fixture.Named("uefi-6.12").Read(t, "ak.pem"), 0o600))
	if watch.Refresh(&e, "web", start); e.Key == nil {
		t.Fatal("a new key is not used at once")
	}
	if watch.Refresh(&e, "web", start.Add(time.Minute)); e.checked != start {
		t.Error("the files were looked at again")
	}
}
