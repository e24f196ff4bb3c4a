package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/sink"
)

func init() {
	register("query", "Ask ClickHouse a ready-made question, or any SQL.", &queryCommand{})
}

type queryCommand struct {
	Server clickhouseServerFlags `embed:""`

	JSON    bool `help:"Print one JSON object a row."`
	ShowSQL bool `name:"show-sql" help:"Print a question's SQL, and do not run it."`

	Label []string `sep:"none" placeholder:"NAME=VALUE" help:"Answer a question only for the hosts with this label. Repeat it to ask for several at once."`

	Query  string   `arg:"" optional:"" name:"sql" help:"SQL, or the name of a question. Leave it out to list the questions."`
	Params []string `arg:"" optional:"" name:"name=value" help:"Parameters of the question, or of {name:Type} in the SQL."`
}

func (c *queryCommand) Run(ctx context.Context) error {
	if c.Query == "" {
		return listQuestions(os.Stdout)
	}
	question, isQuestion := sink.FindQuestion(c.Query)
	if c.ShowSQL {
		if !isQuestion {
			return fmt.Errorf("there is no question %q: `imaflow query` lists them", c.Query)
		}
		_, err := io.WriteString(os.Stdout, question.SQL)
		return err
	}
	params := map[string]string{}
	for _, param := range c.Params {
		name, value, found := strings.Cut(param, "=")
		if !found {
			return fmt.Errorf("%q is not NAME=VALUE; SQL goes in quotes, as one argument", param)
		}
		if isQuestion && name == "label" {
			c.Label = append(c.Label, value)
		}
		params[name] = value
	}
	if len(c.Label) > 0 {
		if !isQuestion {
			return errors.New("--label is for ready-made questions. In SQL, write host IN (SELECT host FROM verdicts WHERE labels['NAME'] = 'VALUE')")
		}
		params["label"] = strings.Join(c.Label, "\n")
	}
	config, err := c.Server.config()
	if err != nil {
		return err
	}
	format := printTable
	if c.JSON {
		format = printJSONRows
	}
	count, err := answer(ctx, os.Stdout, format, config, c.Query, params)
	if limit := strconv.Itoa(count); err == nil && isQuestion && limit == cmp.Or(params["limit"], strconv.Itoa(sink.DefaultLimit)) {
		fmt.Fprintf(os.Stderr, "imaflow: stopped at limit=%s; give a higher limit for more rows\n", limit)
	}
	return err
}

func answer(ctx context.Context, w io.Writer, format func(io.Writer, *sink.Rows) (int, error),
	config sink.Config, sqlOrName string, params map[string]string,
) (int, error) {
	rows, err := sink.Query(ctx, config, sqlOrName, params)
	if err != nil {
		return 0, serverText(err)
	}
	count, err := format(w, rows)
	for _, note := range rows.Notes() {
		fmt.Fprintln(os.Stderr, "imaflow:", note)
	}
	return count, serverText(errors.Join(err, rows.Close()))
}

// serverText makes an error safe for a terminal: the server's can quote a value that a host chose.
func serverText(err error) error {
	if err == nil {
		return nil
	}
	lines := strings.Split(err.Error(), "\n")
	for i, line := range lines {
		lines[i] = printable(line)
	}
	return errors.New(strings.Join(lines, "\n  "))
}

func listQuestions(w io.Writer) error {
	t := newTable("question", "answer", "parameters")
	for _, q := range sink.Questions() {
		var params []string
		for _, p := range q.Params {
			param := p.Name + "=" + cmp.Or(p.Default, strings.ToUpper(p.Name))
			if !p.Required {
				param = "[" + param + "]"
			}
			params = append(params, param)
		}
		t.add(q.Name, q.Summary, strings.Join(params, " "))
	}
	return t.flush(w)
}
