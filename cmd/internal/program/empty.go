package program

import (
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// EmptyFlags names the flags that were given with no value, on the command line or through their
// variables. An unset shell variable does that, and would switch a check off unnoticed. A command's
// Run method may take it as a parameter.
type EmptyFlags []string

// warnOfEmptyFlags prints a warning for each empty flag of the chosen command.
func (p Program) warnOfEmptyFlags(command *kong.Context) (empty EmptyFlags) {
	for _, flag := range command.Flags() {
		given := slices.ContainsFunc(command.Path, func(step *kong.Path) bool { return step.Flag == flag })
		variable := "IMAFLOW_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		var warning string
		switch {
		case given && isBlank(flag.Target):
			warning = fmt.Sprintf("--%s is empty, so it has no effect", flag.Name)
		case !given && flag.Tag.Get("env") != "-" && isBlankVariable(variable):
			warning = fmt.Sprintf("%s is empty, so it does not set --%s", variable, flag.Name)
		default:
			continue
		}
		empty = append(empty, flag.Name)
		if slices.ContainsFunc(command.Flags(), asksForJSONLog) {
			slog.New(slog.NewJSONHandler(os.Stderr, nil)).Warn(warning)
		} else {
			fmt.Fprintf(os.Stderr, "%s: warning: %s\n", p.Name, warning)
		}
	}
	return empty
}

func isBlank(value reflect.Value) bool {
	switch kind := value.Kind(); kind {
	case reflect.String:
		return strings.TrimSpace(value.String()) == ""
	case reflect.Slice:
		return value.Len() == 0 || isBlank(value.Index(value.Len()-1))
	default:
		return kind == reflect.Map && value.Len() == 0
	}
}

func isBlankVariable(variable string) bool {
	value, set := os.LookupEnv(variable)
	return set && strings.TrimSpace(value) == ""
}
