package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/cmd/internal/program/programtest"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestEveryFlagHasAVariable(t *testing.T) { programtest.CheckVariables(t, imaflow()) }

func TestEveryCommandIsInAGroup(t *testing.T) {
	if listed := imaflow().Commands; len(listed) != len(commands) {
		t.Errorf("commandGroups places %d of the %d commands", len(listed), len(commands))
	}
}

// One variable sets a flag in every command that has it, so it must mean the same in all of them.
func TestSharedVariablesMeanTheSame(t *testing.T) {
	// These are described for each command in its own words.
	alike := []string{"json", "keys", "listen", "label", "key", "host", "policy", "duplicates-logged", "firmware-log", "cmdline"}
	meanings := map[string]string{"hash": "the hash kernel", "libchdb": "the embedded engine", "chdb-child": "the embedded engine"}
	for _, command := range imaflow().Parser().Model.Leaves(false) {
		for _, flag := range command.Flags {
			meaning := flag.Target.Type().String() + " " + flag.Default
			if flag.Tag.Get("sep") == "none" {
				// The variable of a flag that is repeated, but never split, gives it one value.
				meaning = strings.TrimPrefix(meaning, "[]")
			}
			if !slices.Contains(alike, flag.Name) {
				meaning += " " + flag.Help
			}
			if other, ok := meanings[flag.Name]; ok && other != meaning {
				t.Errorf("%s --%s is %q, but elsewhere %q", command.Path(), flag.Name, meaning, other)
			}
			meanings[flag.Name] = meaning
		}
	}
}

func TestEmptyAndForeignVariablesAreIgnored(t *testing.T) {
	log := filepath.Join(fixture.Named("uefi-6.12").Dir, "binary_runtime_measurements")
	for variable, fails := range map[string]bool{
		"IMAFLOW_WORKERS=many": false, "IMAFLOW_SEVERITY=dire": false, "IMAFLOW_VERSION=1.2": false, "IMAFLOW_JSON=": false, "IMAFLOW_JSON=perhaps": true,
	} {
		command := exec.Command(servers.Binary(t, "imaflow"), "verify", log)
		command.Env = append(os.Environ(), variable)
		if output, err := command.CombinedOutput(); (err != nil) != fails {
			t.Errorf("%s: %v: %s", variable, err, output)
		}
	}
}

func TestJSONLogHoldsTheLastError(t *testing.T) {
	command := exec.Command(servers.Binary(t, "imaflow"), "run")
	command.Env = []string{"IMAFLOW_LOG_FORMAT=json"}
	output, _ := command.CombinedOutput()
	var line struct{ Level, Error string }
	err := json.Unmarshal(output, &line)
	if err != nil || line.Level != "ERROR" || !strings.Contains(line.Error, "no Kafka brokers") || command.ProcessState.ExitCode() != 2 {
		t.Errorf("%v, %v: %s", command.ProcessState, err, output)
	}
}

func TestVersionWithoutARelease(t *testing.T) {
	output, err := exec.Command(servers.Binary(t, "imaflow"), "--version").Output()
	if err != nil || !regexp.MustCompile(`^imaflow devel \(go\S+, \w+/\w+\)\n$`).Match(output) {
		t.Errorf("%v: %q", err, output)
	}
}

func TestANewcomerIsToldWhatToDo(t *testing.T) {
	for args, want := range map[string]string{
		"help":                         "Usage: imaflow <command>",
		"help verify":                  "Usage: imaflow verify",
		"alerts --brokers 127.0.0.1:1": "check the address",
	} {
		output, _ := exec.Command(servers.Binary(t, "imaflow"), strings.Fields(args)...).CombinedOutput()
		if !strings.Contains(string(output), want) {
			t.Errorf("imaflow %s: want %q in:\n%s", args, want, output)
		}
	}
}
