package sink

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/lookup"
	"github.com/imaflow/imaflow/sink/internal/schema"
)

// labelParam is a parameter of every Question, though not in its SQL. It has NAME=VALUE on each line.
const labelParam = "label"

// pastViews hold what happened, which retiring a host leaves in every answer.
var pastViews = []string{"dm_events", "dm_targets", "measurements", "anomalies"}

var source = regexp.MustCompile(`\b(FROM|JOIN) (\w+)\b`)

// narrow limits each view that a question reads to the hosts that have the labels, and that are in
// service. With nothing to leave out the SQL stays as it is, and needs no grant for verdicts.
// It adds to params.
func narrow(ctx context.Context, config Config, sql string, params map[string]string) (string, error) {
	condition, spared, labels := "", pastViews, params[labelParam]
	if labels != "" {
		filter := HostFilter{Labels: strings.Split(labels, "\n")}
		if err := filter.Check(); err != nil {
			return "", err
		}
		where, values := lookup.Condition(filter)
		maps.Copy(params, values)
		condition, spared = "host IN (SELECT host FROM verdicts WHERE "+where+")", nil
	} else if params["host"] == "" && hasRow(ctx, config, retiredHosts+" LIMIT 1") {
		condition = "host NOT IN (" + retiredHosts + ")"
	} else {
		return sql, nil
	}
	views, err := schema.Views()
	narrowed := source.ReplaceAllStringFunc(sql, func(text string) string {
		keyword, name, _ := strings.Cut(text, " ")
		if !slices.Contains(views, name) || slices.Contains(spared, name) {
			return text
		}
		return fmt.Sprintf("%s (SELECT * FROM %s WHERE %s)", keyword, name, condition)
	})
	if err == nil && labels != "" && narrowed == sql {
		err = fmt.Errorf("this question cannot select by %s", labelParam)
	}
	return narrowed, err
}

// hasRow is false too for a query that fails.
func hasRow(ctx context.Context, config Config, sql string) bool {
	rows, err := run(ctx, config, sql, nil)
	if err != nil {
		return false
	}
	defer func() { _ = rows.Close() }()
	return rows.Next()
}
