package state

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/internal/control"
)

func dirWith(t *testing.T, content string) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, stateFile), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestVersion1(t *testing.T) {
	golden := read(t, "testdata", "state-v1.json")
	want := State{
		Version: 1, Host: "web-1", BootID: "6f1c0d0e-7a53-4b0c-9a51-0e3f8a1d2c44",
		Sent:   follow.Mark{Records: 151, Last: "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"},
		Resend: Resend{At: time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC), Streak: 2, Answered: control.Position{Partition: 3, Offset: 4711}},
	}
	for _, content := range []string{golden, "\ufeff" + strings.ReplaceAll(golden, "\n", "\r\n")} {
		if got, err := Load(dirWith(t, content)); err != nil || got != want {
			t.Errorf("loaded %+v, %v", got, err)
		}
	}
	dir := t.TempDir()
	if err := Save(dir, want); err != nil || read(t, dir, stateFile) != golden {
		t.Errorf("saved %s, %v", read(t, dir, stateFile), err)
	}
}

func TestANewerVersionIsNotTakenForDamage(t *testing.T) {
	_, err := Load(dirWith(t, `{"sent": "another type", "version": 2}`))
	if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}

func TestDamage(t *testing.T) {
	for _, content := range []string{"", "{}", `{"version": 1, "sent": {"rec`, `{"version": 1, "sent": {"records": -1}}`} {
		if s, err := Load(dirWith(t, content)); !errors.Is(err, ErrDamaged) || s != (State{}) {
			t.Errorf("%q gives %+v, %v", content, s, err)
		}
	}
}

func TestOneAgentADirectory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	for range 2 {
		unlock, err := Lock(dir)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Lock(dir); err == nil {
			t.Error("locked twice")
		}
		unlock()
	}
}
