package reload

import (
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type gauge float64

func (g *gauge) Set(value float64) { *g = gauge(value) }

func TestAFileThatTheMainFileNamesIsWatchedToo(t *testing.T) {
	dir, valid := t.TempDir(), gauge(1)
	write := func(name, text string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	v := &Value[string]{source: Source[string]{
		Name: "list", Path: filepath.Join(dir, "main"), Valid: &valid, Log: slog.New(slog.DiscardHandler),
		Parse: func(name []byte, open OpenFunc) (*string, error) {
			named, err := open(string(name))
			if err != nil {
				return nil, err
			}
			defer func() { _ = named.Close() }()
			data, err := io.ReadAll(named)
			return new(string(data)), err
		},
	}}
	expect := func(polls int, want string, wantValid gauge) {
		t.Helper()
		for range polls {
			v.poll()
		}
		if got := *v.Load(); got != want || valid != wantValid {
			t.Fatalf("the value is %q and valid is %v, want %q and %v", got, valid, want, wantValid)
		}
	}
	write("main", "a")
	write("a", "first")
	v.parse()
	if _, err := v.adopt(); err != nil {
		t.Fatal(err)
	}
	write("a", "sec")
	expect(1, "first", 1)
	write("a", "second")
	expect(1, "first", 1)
	expect(1, "second", 1)
	write("main", "b")
	expect(3, "second", 0)
	write("b", "third")
	expect(2, "third", 1)
	kept := v.Load()
	if expect(3, "third", 1); v.Load() != kept {
		t.Error("the value was made again from the same files")
	}
}

func TestWarningsAreLoggedWhenAValueIsTaken(t *testing.T) {
	var logged strings.Builder
	path := filepath.Join(t.TempDir(), "main")
	if err := os.WriteFile(path, []byte("doubtful"), 0o600); err != nil {
		t.Fatal(err)
	}
	v := &Value[string]{source: Source[string]{
		Name: "list", Path: path, Valid: new(gauge), Log: slog.New(slog.NewTextHandler(&logged, nil)),
		Parse:    func(data []byte, _ OpenFunc) (*string, error) { return new(string(data)), nil },
		Warnings: func(value *string) []string { return []string{*value} },
	}}
	v.parse()
	for range 3 {
		v.poll()
	}
	if got := strings.Count(logged.String(), "warning=doubtful"); got != 1 {
		t.Errorf("the log has the warning %d times:\n%s", got, &logged)
	}
}
