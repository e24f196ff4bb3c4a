package program

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"One of ${enum}."`
}

func (*completionCommand) Help() string {
	return `To try it in bash or zsh, source the output; in fish, pipe it to source. To keep it, save it as:

    ~/.local/share/bash-completion/completions/PROGRAM
    _PROGRAM, in a directory of zsh's $fpath
    ~/.config/fish/completions/PROGRAM.fish`
}

func (c *completionCommand) Run(k *kong.Kong) error {
	script := map[string]func(string, []place) string{"bash": bashScript, "zsh": zshScript, "fish": fishScript}[c.Shell]
	_, err := os.Stdout.WriteString(script(k.Model.Name, places(k.Model.Node, "")))
	return err
}

// suggester is a command that knows good values for its first argument, each with its help.
type suggester interface{ Suggestions() map[string]string }

// place is what can be typed after some command words.
type place struct {
	// path is those words, each after a slash.
	path         string
	words, flags []choice
	// takesFile is set if an argument names a file.
	takesFile bool
}

type choice struct {
	word, help string
	// A flag that takes a value takes one of values, a file, or any text.
	takesValue, takesFile bool
	values                []string
}

func places(node *kong.Node, path string) []place {
	here := place{path: path}
	for _, flag := range slices.Concat(node.AllFlags(true)...) {
		here.flags = append(here.flags, choice{
			word: "--" + flag.Name, help: flag.Help, takesValue: !flag.IsBool(), values: enum(flag.Value),
			takesFile: slices.Contains([]string{"FILE", "DIR", "PATH"}, flag.PlaceHolder),
		})
	}
	if command, ok := node.Target.Addr().Interface().(suggester); ok {
		suggestions := command.Suggestions()
		for _, word := range slices.Sorted(maps.Keys(suggestions)) {
			here.words = append(here.words, choice{word: word, help: suggestions[word]})
		}
	}
	for _, argument := range node.Positional {
		for _, word := range enum(argument) {
			here.words = append(here.words, choice{word: word})
		}
	}
	here.takesFile = len(node.Positional) > 0 && len(here.words) == 0
	var below []place
	for _, child := range node.Children {
		here.words = append(here.words, choice{word: child.Name, help: child.Help})
		below = append(below, places(child, path+"/"+child.Name)...)
	}
	return append([]place{here}, below...)
}

func enum(value *kong.Value) []string {
	if value.Enum == "" {
		return nil
	}
	return value.EnumSlice()
}

func joinWords(choices []choice) string {
	var words []string
	for _, c := range choices {
		words = append(words, c.word)
	}
	return strings.Join(words, " ")
}

// commandPaths lists the paths below the root.
func commandPaths(all []place, separator string) string {
	var paths []string
	for _, p := range all[1:] {
		paths = append(paths, p.path)
	}
	return strings.Join(paths, separator)
}

func functionName(program string) string { return "_" + strings.ReplaceAll(program, "-", "_") }

// quote serves all three shells, for text with no backslash.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

const bashTemplate = `%[2]s() {
	local word=${COMP_WORDS[COMP_CWORD]} before=${COMP_WORDS[COMP_CWORD-1]} at='' words='' flags='' files='' i
	for ((i = 1; i < COMP_CWORD; i++)); do
		case $at/${COMP_WORDS[i]} in %[3]s) at+=/${COMP_WORDS[i]} ;; esac
	done
	# Bash splits --flag=value into three words.
	if [[ $word == = ]]; then word=''; elif [[ $before == = ]]; then before=${COMP_WORDS[COMP_CWORD-2]}; fi
	case "$at $before" in
%[4]s	esac
	if [[ $word == -* ]]; then words=$flags files=''; fi
	COMPREPLY=($(compgen -W "$words" -- "$word"))
	if [[ $files ]]; then compopt -o default; fi
}
complete -F %[2]s %[1]s
`

func bashScript(program string, all []place) string {
	var cases strings.Builder
	for _, p := range all {
		for _, flag := range p.flags {
			if flag.takesValue {
				fmt.Fprintf(&cases, "\t'%s %s') %s ;;\n", p.path, flag.word, bashOffer(strings.Join(flag.values, " "), flag.takesFile))
			}
		}
		fmt.Fprintf(&cases, "\t'%s '*) flags=%s %s ;;\n", p.path, quote(joinWords(p.flags)), bashOffer(joinWords(p.words), p.takesFile))
	}
	return fmt.Sprintf(bashTemplate, program, functionName(program), commandPaths(all, " | "), &cases)
}

func bashOffer(words string, files bool) string {
	if files {
		return "files=yes"
	}
	return "words=" + quote(words)
}

const zshTemplate = `#compdef %[1]s
_%[1]s() {
	local at=''
	while ((CURRENT > 2)) && [[ $at/$words[2] == (%[2]s) ]]; do
		at+=/$words[2]
		shift words
		((CURRENT--))
	done
	case $at in
%[3]s	esac
}
if [[ $funcstack[1] == _%[1]s ]]; then _%[1]s "$@"; else compdef _%[1]s %[1]s; fi
`

func zshScript(program string, all []place) string {
	escape := strings.NewReplacer("[", `\[`, "]", `\]`, ":", `\:`, `"`, `\"`, "$", `\$`, "`", "\\`").Replace
	var cases strings.Builder
	for _, p := range all {
		var specs, words []string
		for _, flag := range p.flags {
			help := "[" + escape(flag.help) + "]"
			switch {
			case !flag.takesValue:
				specs = append(specs, flag.word+help)
			case flag.takesFile:
				specs = append(specs, flag.word+"="+help+":file:_files")
			case flag.values != nil:
				specs = append(specs, flag.word+"="+help+":value:("+strings.Join(flag.values, " ")+")")
			default:
				specs = append(specs, flag.word+"="+help+":value: ")
			}
		}
		for _, word := range p.words {
			words = append(words, word.word+`\:"`+escape(word.help)+`"`)
		}
		if p.takesFile {
			specs = append(specs, "1:file:_files")
		} else if words != nil {
			specs = append(specs, "1:word:(("+strings.Join(words, " ")+"))")
		}
		fmt.Fprintf(&cases, "\t'%s') _arguments", p.path)
		for _, spec := range specs {
			cases.WriteString(" \\\n\t\t" + quote(spec))
		}
		cases.WriteString(" ;;\n")
	}
	return fmt.Sprintf(zshTemplate, program, commandPaths(all, "|"), &cases)
}

const fishTemplate = `function %[2]s_at
	set -l at ''
	for word in (commandline -opc)[2..]
		contains -- "$at/$word" %[3]s; and set at "$at/$word"
	end
	test "$at" = "$argv[1]"
end
complete -c %[1]s -f
`

func fishScript(program string, all []place) string {
	var script strings.Builder
	fmt.Fprintf(&script, fishTemplate, program, functionName(program), commandPaths(all, " "))
	for _, p := range all {
		complete := fmt.Sprintf("complete -c %s -n '%s_at %s'", program, functionName(program), p.path)
		if p.takesFile {
			fmt.Fprintln(&script, complete, "-F")
		}
		for _, word := range p.words {
			fmt.Fprintln(&script, complete, "-a", word.word, "-d", quote(word.help))
		}
		for _, flag := range p.flags {
			value := ""
			if flag.takesFile {
				value = " -r -F"
			} else if flag.takesValue {
				value = " -x -a " + quote(strings.Join(flag.values, " "))
			}
			fmt.Fprintln(&script, complete, "-l", flag.word[2:]+value, "-d", quote(flag.help))
		}
	}
	return script.String()
}
