package savedlog

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"mime/quotedprintable"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"

	"github.com/imaflow/imaflow/testdata/fixture"
)

// A damage is one thing that happens to a log's text on its way.
type damage func(text string) string

func then(steps ...damage) damage {
	return func(text string) string {
		for _, step := range steps {
			text = step(text)
		}
		return text
	}
}

func replace(old, replacement string) damage {
	return func(text string) string { return strings.ReplaceAll(text, old, replacement) }
}

func around(above, below string) damage {
	return func(text string) string { return above + text + below }
}

func eachLine(change func(number int, line string) string) damage {
	return func(text string) string {
		var out strings.Builder
		number := 0
		for line := range strings.Lines(text) {
			number++
			out.WriteString(change(number, strings.TrimSuffix(line, "\n")) + "\n")
		}
		return out.String()
	}
}

func framed(before, after string) damage {
	return eachLine(func(_ int, line string) string { return before + line + after })
}

func numbered(format string) damage {
	return eachLine(func(number int, line string) string { return fmt.Sprintf(format, number) + line })
}

var trimmed = eachLine(func(_ int, line string) string { return strings.TrimRight(line, " ") })

func wrapped(width int, mark string) damage {
	return eachLine(func(_ int, line string) (out string) {
		for ; len(line) > width; line = line[width:] {
			out += line[:width] + mark + "\n"
		}
		return out + line
	})
}

func chopped(width int, mark string) damage {
	return eachLine(func(_ int, line string) string {
		if len(line) > width {
			return line[:width-len(mark)] + mark
		}
		return line
	})
}

func coloured(pattern, on, off string) damage {
	return func(text string) string { return regexp.MustCompile(pattern).ReplaceAllString(text, on+"${0}"+off) }
}

func between(after int, text string) damage {
	return eachLine(func(number int, line string) string {
		if number == after {
			return line + "\n" + text
		}
		return line
	})
}

func through(t *testing.T, script string, tools ...string) damage {
	return func(text string) string {
		for _, tool := range tools {
			fixture.Tool(t, tool)
		}
		command := exec.Command("sh", "-c", script)
		command.Dir, command.Stdin = t.TempDir(), strings.NewReader(text)
		out, err := command.Output()
		if err != nil {
			t.Fatalf("%s: %v", script, err)
		}
		return string(out)
	}
}

func quotedPrintable(text string) string {
	var out bytes.Buffer
	w := quotedprintable.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

func misread(page *charmap.Charmap) damage {
	return func(text string) string {
		text, _ = page.NewDecoder().String(text)
		return text
	}
}

func inBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func inHex(text string) string { return hex.EncodeToString([]byte(text)) }

// textDamages lose nothing that a digest cannot bring back.
func textDamages(t *testing.T) map[string]damage {
	const grepOn, grepOff = "\x1b[01;31m\x1b[K", "\x1b[m\x1b[K"
	return map[string]damage{
		"80 columns":          wrapped(80, ""),
		"33 columns":          wrapped(33, ""),
		"terminal copy":       then(wrapped(131, ""), trimmed, replace("\n", "\r\n")),
		"emacs":               wrapped(79, `\`),
		"word wrap":           through(t, "fold -s -w 72"),
		"wrapped reply":       then(through(t, "fold -s -w 76"), framed("> ", ""), around("On Monday, you wrote:\n", "\n-- \nOps\n")),
		"reply, then wrapped": then(framed("> > ", ""), wrapped(100, "")),
		"quoted-printable":    quotedPrintable,
		"grep":                coloured(`dm_|boot`, grepOn, grepOff),
		"256 colours":         coloured(`(?m)^10|ima|sha`, "\x1b[38;5;9m", "\x1b[0m"),
		"colours spelled out": coloured(`sha256`, "^[[1;32m", "^[[0m"),
		"colours without ESC": coloured(`dm_`, "[01;31m[K", "[m[K"),
		"line numbers":        numbered("%6d\t"),
		"grep -n":             numbered("log.txt:%d:"),
		"a pager's gutter":    then(wrapped(90, ""), numbered("%4d   │ ")),
		"journal":             framed("Dec 21 10:00:01 web-1 cat[123]: ", ""),
		"cat -A":              through(t, "cat -A"),
		"ssh -t twice":        then(replace("\n", "\r\r\n"), around("", "logout\r\nShared connection to web-1 closed.\r\n")),
		"more":                then(between(3, "--More--(12%)"), between(5, "\x1b[7m--More--\x1b[27m\r\x1b[K")),
		"script":              around("Script started on 2026-12-21 10:00:00 [TERM=\"xterm\"]\n", "\nScript done on 2026-12-21 10:00:01\n"),
		"long id in a prompt": around("$ docker exec "+strings.Repeat("3f", 32)+" cat /sys/kernel/security/ima/ascii_runtime_measurements\n", "$ "),
		"chat":                around("Here it is:\n```text\n", "```\nany idea\n"),
		"Markdown":            replace("_", `\_`),
		"emphasis":            then(replace(" dm_table_", " dmtable"), replace(" dm_device_", " dm*device*")),
		"links":               replace("libc.so", "<http://libc.so|libc.so>"),
		"web page":            framed("<p>", "<br></p>"),
		"hard spaces":         replace(" ", "\u00a0"),
		"squeezed spaces":     through(t, "tr -s ' '"),
		"expanded tabs":       through(t, "expand"),
		"one line":            then(replace("\n", " "), around("", "\n")),
		"JSON":                func(text string) string { return `{"stdout": ` + strconv.Quote(text) + `, "rc": 0}` + "\n" },
		"read as Latin-1":     misread(charmap.ISO8859_1),
		"read as CP437":       misread(charmap.CodePage437),
	}
}

// packings suit a binary log too.
func packings(t *testing.T) map[string]damage {
	return map[string]damage{
		"base64":           then(inBase64, wrapped(76, ""), around("$ base64 log\n", "Connection to web-1 closed.\n")),
		"base64 of gzip":   then(through(t, "gzip"), inBase64),
		"hex":              then(inHex, wrapped(60, "")),
		"Go's or BSD dump": func(text string) string { return hex.Dump([]byte(text)) },
		"od":               through(t, "od -x"),
		"tar.gz":           through(t, "cat > log; echo notes > notes; tar cz notes log"),
		"zip":              inZip,
	}
}
