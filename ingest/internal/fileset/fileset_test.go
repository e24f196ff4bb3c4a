package fileset

import (
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestChanged(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	write := func(text string) func(string) {
		return func(path string) { must(os.WriteFile(path, []byte(text), 0o600)) }
	}
	remove := func(path string) { must(os.Remove(path)) }
	for name, c := range map[string]struct {
		before, after func(string)
		want          bool
	}{
		"saved again": {write("abc"), write("abc"), false},
		"same size":   {write("abc"), write("abd"), true},
		"longer":      {write("abc"), write("abcd"), true},
		"shorter":     {write("abc"), write("ab"), true},
		"removed":     {write("abc"), remove, true},
		"appears":     {func(string) {}, write(""), true},
		"long settled": {func(path string) {
			write("abc")(path)
			must(os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
		}, write("abd"), true},
	} {
		path, s := filepath.Join(t.TempDir(), "list"), new(Set)
		c.before(path)
		if r, err := s.Open(path); err == nil {
			_, err = io.ReadAll(r)
			must(err)
			must(r.Close())
		}
		if s.Changed() {
			t.Errorf("%s: changed before it was touched", name)
		}
		c.after(path)
		if got := s.Changed(); got != c.want {
			t.Errorf("%s: changed = %t", name, got)
		}
	}
}
