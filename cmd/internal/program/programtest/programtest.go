// Package programtest checks what both binaries promise of their flags.
package programtest

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/imaflow/imaflow/cmd/internal/program"
)

// CheckVariables sets the variable of every flag of every command, and looks for its value in the flag.
func CheckVariables(t *testing.T, p program.Program) {
	parser := p.Parser()
	for _, command := range parser.Model.Leaves(false) {
		t.Run(command.Path(), func(t *testing.T) {
			want := map[*kong.Flag]string{}
			for _, flag := range slices.Concat(command.AllFlags(false)...) {
				if flag.Name != "help" && flag.Name != "version" {
					want[flag] = sample(flag.Value)
					t.Setenv("IMAFLOW_"+strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_")), want[flag])
				}
			}
			args := strings.Fields(command.Path())
			for _, argument := range command.Positional {
				args = append(args, sample(argument))
			}
			if _, err := parser.Parse(args); err != nil {
				t.Fatal(err)
			}
			for flag, value := range want {
				if got := strings.Trim(fmt.Sprint(flag.Target), "[]"); got != value {
					t.Errorf("--%s is %q with its variable set to %q", flag.Name, got, value)
				}
			}
		})
	}
}

// sample returns a valid value that is not the default.
func sample(value *kong.Value) string {
	switch {
	case value.Enum != "":
		return slices.DeleteFunc(value.EnumSlice(), func(choice string) bool { return choice == value.Default })[0]
	case value.IsBool():
		return "true"
	case value.Target.Type() == reflect.TypeFor[time.Duration]():
		return "7m7s"
	default:
		return "77"
	}
}
