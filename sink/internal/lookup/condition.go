package lookup

import "github.com/imaflow/imaflow/sink/internal/reader"

// Condition returns a filter as SQL on the view verdicts, for use in another query.
func Condition(f Filter) (string, reader.Params) { return f.where() }
