package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/width"

	"github.com/imaflow/imaflow/sink"
)

// tablePage is how many rows are aligned together, which bounds the memory a long answer takes.
const tablePage = 10_000

// table aligns cells for a terminal. A column only ever widens.
type table struct {
	widths  []int
	numeric []bool
	rows    [][]string
}

func newTable(header ...string) *table {
	t := &table{widths: make([]int, len(header)), numeric: make([]bool, len(header))}
	t.add(header...)
	return t
}

func (t *table) add(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = printable(cell)
		t.widths[i] = max(t.widths[i], displayWidth(row[i]))
	}
	t.rows = append(t.rows, row)
}

// flush writes the rows added since the last flush.
func (t *table) flush(w io.Writer) error {
	out := bufio.NewWriter(w)
	var line []byte
	for _, row := range t.rows {
		line = line[:0]
		for i, cell := range row {
			padding := strings.Repeat(" ", t.widths[i]-displayWidth(cell))
			if t.numeric[i] {
				line = append(append(line, padding...), cell...)
			} else if line = append(line, cell...); i < len(row)-1 {
				line = append(line, padding...)
			}
			line = append(line, "  "...)
		}
		_, _ = out.Write(append(bytes.TrimRight(line, " "), '\n')) // Flush reports it.
	}
	t.rows = t.rows[:0]
	return out.Flush()
}

func displayWidth(text string) int {
	if isPlainASCII(text) {
		return len(text)
	}
	columns := 0
	for _, r := range text {
		columns++
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			columns++
		}
	}
	return columns
}

// printTable writes an answer for people, and returns how many rows it had.
func printTable(w io.Writer, rows *sink.Rows) (int, error) {
	if len(rows.Columns()) == 0 {
		return 0, nil
	}
	t, count := newTable(rows.Columns()...), 0
	cells := make([]string, len(rows.Columns()))
	for rows.Next() {
		for i, value := range rows.Values() {
			cells[i] = cellText(value)
			t.numeric[i] = t.numeric[i] || value[0] == '-' || '0' <= value[0] && value[0] <= '9'
		}
		t.add(cells...)
		if count++; count%tablePage == 0 {
			if err := t.flush(w); err != nil {
				return count, err
			}
		}
	}
	if count == 0 {
		if err := rows.Err(); err != nil {
			return 0, err
		}
		_, err := fmt.Fprintln(w, "(no rows)")
		return 0, err
	}
	return count, errors.Join(t.flush(w), rows.Err())
}

func cellText(value json.RawMessage) string {
	var text string
	if value[0] == '"' && json.Unmarshal(value, &text) == nil {
		return text
	}
	return string(value)
}

// printJSONRows writes one object a row, its members in the order of the columns.
func printJSONRows(w io.Writer, rows *sink.Rows) (int, error) {
	names := make([][]byte, len(rows.Columns()))
	for i, name := range rows.Columns() {
		names[i], _ = json.Marshal(name) // A string always has a form.
	}
	out, count := bufio.NewWriter(w), 0
	for ; rows.Next(); count++ {
		line := []byte{'{'}
		for i, value := range rows.Values() {
			line = append(append(append(append(line, names[i]...), ':'), value...), ',')
		}
		if _, err := out.Write(append(line[:len(line)-1], "}\n"...)); err != nil {
			return count, err
		}
	}
	return count, errors.Join(out.Flush(), rows.Err())
}
