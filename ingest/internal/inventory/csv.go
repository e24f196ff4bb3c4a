package inventory

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	separators = ",;\t"
	// maxTitleLines is how far down the header may be.
	maxTitleLines = 100
	// maxColumns is what a spreadsheet can pad a row to.
	maxColumns = 16384
)

// A table is CSV text. encoding/csv will not do: it refuses a space after a closing quote, and
// takes empty cells between tabs for spaces before an opening one.
type table struct {
	rest      string
	line      int
	separator byte
	header    []string
}

// findTable returns the table that follows the first line with a cell "host", or nil. A line
// with nothing else is a title if another follows that has more.
func findTable(text string) (lone *table) {
	candidates := separators
	for line := 1; line <= maxTitleLines && text != ""; line++ {
		first, rest, _ := strings.Cut(text, "\n")
		if hint, ok := strings.CutPrefix(strings.ToLower(strings.Trim(first, `" `)), "sep="); ok && hint != "" {
			candidates = hint[:1]
		}
		var best *table
		for _, separator := range []byte(candidates) {
			t := &table{rest: text, line: line, separator: separator}
			if row, err := t.row(nil); err == nil && !isComment(first) && slices.ContainsFunc(row, isHostColumn) && (best == nil || len(row) > len(best.header)) {
				best = &table{text, line, separator, row}
			}
		}
		if best != nil && len(best.header) > 1 {
			return best
		}
		lone, text = cmp.Or(lone, best), rest
	}
	return lone
}

func isHostColumn(name string) bool { return strings.EqualFold(name, hostColumn) }

func isComment(text string) bool {
	first, _, _ := strings.Cut(text, "\n")
	if end := strings.IndexAny(first, separators); end >= 0 {
		first = first[:end]
	}
	return strings.HasPrefix(trim(first), "#") && !spreadsheetError.MatchString(trim(first))
}

func (t *table) read(b *builder) error {
	var (
		row   []string
		cells []cell
		err   error
	)
	for first := true; t.rest != ""; first = false {
		line := t.line
		if isComment(t.rest) {
			_, t.rest, _ = strings.Cut(t.rest, "\n")
			t.line++
			continue
		}
		if row, err = t.row(row[:0]); err != nil {
			return atLine(line, err)
		}
		switch {
		case len(row) == 0:
		case first || slices.EqualFunc(row, t.header, strings.EqualFold):
			// Files that were joined repeat their header.
			err = t.setHeader(row)
		default:
			if cells, err = t.cells(cells[:0], row); err == nil {
				if err := b.add(line, cells); err != nil {
					return err
				}
			}
		}
		if err != nil {
			return atLine(line, err)
		}
	}
	return nil
}

func (t *table) setHeader(row []string) error {
	t.header = t.header[:0]
	for _, name := range row {
		if name = strings.ToLower(name); name != "" && slices.Contains(t.header, name) {
			return fmt.Errorf("the column %.40q is given twice: names ignore case", name)
		}
		t.header = append(t.header, name)
	}
	return nil
}

func (t *table) cells(cells []cell, row []string) ([]cell, error) {
	for i, value := range row {
		switch {
		case i < len(t.header) && t.header[i] != "":
			if t.header[i] == hostColumn && strings.ContainsAny(value, separators) && len(row) == 1 {
				return nil, fmt.Errorf("%.80q is not separated as the header is", value)
			}
			cells = append(cells, cell{t.header[i], value})
		case value != "" && i > 0:
			// An unnamed first column holds row numbers.
			return nil, fmt.Errorf("column %d has no name but holds %.40q: name it, or quote a value that holds %q", i+1, value, t.separator)
		}
	}
	return cells, nil
}

// row appends the next row's values, without the empty ones at its end.
func (t *table) row(row []string) ([]string, error) {
	for more := true; more; {
		if len(row) == maxColumns {
			return nil, fmt.Errorf("there are more than %d columns", maxColumns)
		}
		value, err := t.value()
		if err != nil {
			return nil, err
		}
		// ="007" is how an export keeps a spreadsheet from seeing a number.
		if len(value) > 2 && strings.HasPrefix(value, `="`) && strings.HasSuffix(value, `"`) {
			value = value[2 : len(value)-1]
		}
		row, more = append(row, trim(value)), t.rest != "" && t.rest[0] == t.separator
		t.rest = t.rest[min(1, len(t.rest)):]
	}
	for t.line++; len(row) > 0 && row[len(row)-1] == ""; {
		row = row[:len(row)-1]
	}
	return row, nil
}

// value reads up to the next separator or line end that is not quoted.
func (t *table) value() (string, error) {
	plain := t.plain()
	opening := strings.IndexByte(plain, '"')
	if opening < 0 || trim(plain[:opening]) != "" {
		t.rest = t.rest[len(plain):]
		return trim(plain), nil
	}
	text, end := t.rest[opening+1:], 0
	for {
		next := strings.IndexByte(text[end:], '"')
		if next < 0 {
			return "", errors.New("a quotation mark is never closed")
		}
		if end += next + 1; !strings.HasPrefix(text[end:], `"`) {
			break
		}
		end++
	}
	t.rest, t.line = text[end:], t.line+strings.Count(text[:end], "\n")
	after := t.plain()
	if t.rest = t.rest[len(after):]; trim(after) != "" {
		return "", fmt.Errorf("%.40q follows a closing quotation mark: double a mark that is part of a value", after)
	}
	return strings.ReplaceAll(text[:end-1], `""`, `"`), nil
}

func (t *table) plain() string {
	end := 0
	for end < len(t.rest) && t.rest[end] != t.separator && t.rest[end] != '\n' {
		end++
	}
	return t.rest[:end]
}
