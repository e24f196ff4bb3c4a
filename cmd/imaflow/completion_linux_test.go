package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// What is typed before a tab, and what the line then is.
var completionCases = map[string]string{
	"imaflow ver":                        "imaflow verify",
	"imaflow policy le":                  "imaflow policy learn",
	"imaflow policy learn --dup":         "imaflow policy learn --duplicates-logged",
	"imaflow verify --json sav":          "imaflow verify --json saved.log",
	"imaflow run --policy sav":           "imaflow run --policy saved.log",
	"imaflow run --policy=sav":           "imaflow run --policy=saved.log",
	"imaflow run --group sav":            "imaflow run --group sav",
	"imaflow alerts --severity cr":       "imaflow alerts --severity critical",
	"imaflow alerts --severity=w":        "imaflow alerts --severity=warning",
	"imaflow demo --sev":                 "imaflow demo --sev",
	"imaflow query root-d":               "imaflow query root-digests",
	"imaflow completion z":               "imaflow completion zsh",
	"imaflow-agent doc":                  "imaflow-agent doctor",
	"imaflow-agent key --key-format tpm": "imaflow-agent key --key-format tpm2b",
}

// completionDir holds the scripts, as a shell looks for them, and one file to complete.
func completionDir(t *testing.T, shell, fileName string) string {
	dir := t.TempDir()
	files := map[string][]byte{"saved.log": nil}
	for _, name := range []string{"imaflow", "imaflow-agent"} {
		script, err := exec.Command(servers.Binary(t, name), "completion", shell).Output()
		if err != nil {
			t.Fatal(err)
		}
		files[fmt.Sprintf(fileName, name)] = script
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestCompletionAtAPrompt(t *testing.T) {
	for shell, s := range map[string]struct{ options, fileName, setup string }{
		"bash": {"--norc", "%s.bash", ". imaflow.bash; . imaflow-agent.bash"},
		"zsh":  {"-f", "_%s", "bindkey -e; fpath=($PWD $fpath); autoload compinit; compinit -u -D"},
	} {
		t.Run(shell, func(t *testing.T) {
			dir := completionDir(t, shell, s.fileName)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			command := exec.CommandContext(ctx, fixture.Tool(t, shell), s.options, "-i")
			command.Dir, command.Env = dir, []string{"TERM=dumb", "HOME=" + dir, "PATH=" + os.Getenv("PATH")}
			terminal, err := pty.StartWithSize(command, &pty.Winsize{Rows: 50, Cols: 200})
			defer cancel()
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _, _ = terminal.Close(), command.Wait() })
			screen := bufio.NewScanner(terminal)
			// Ctrl-A goes to the start, to turn the completed line into the arguments of an echo.
			typeLine := func(keys string) string {
				fmt.Fprint(terminal, keys)
				for screen.Scan() {
					if _, line, ok := strings.Cut(screen.Text(), "line42: "); ok {
						return strings.TrimSpace(line)
					}
				}
				t.Fatalf("no answer to %q", keys)
				return ""
			}
			const echo = "echo line$((6*7)): "
			typeLine(s.setup + "; " + echo + "ready\n")
			for typed, want := range completionCases {
				if got := typeLine(typed + "\t\x01" + echo + "\n"); got != want {
					t.Errorf("%q became %q, want %q", typed, got, want)
				}
			}
		})
	}
}

func TestCompletionInFish(t *testing.T) {
	dir := completionDir(t, "fish", "%s.fish")
	for typed, want := range completionCases {
		command := exec.Command(fixture.Tool(t, "fish"), "--no-config", "-c", "source imaflow.fish; source imaflow-agent.fish; complete -C $argv[1]", typed)
		command.Dir, command.Env = dir, []string{"HOME=" + t.TempDir()}
		output, err := command.CombinedOutput()
		got := typed
		if offered := strings.Fields(string(output)); len(offered) > 0 {
			got = typed[:strings.LastIndex(typed, " ")+1] + offered[0]
		}
		if err != nil || got != want {
			t.Errorf("%q became %q, want %q: %v\n%s", typed, got, want, err, output)
		}
	}
}
