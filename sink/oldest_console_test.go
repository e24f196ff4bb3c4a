package sink

import (
	"fmt"
	"sync"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
	"github.com/imaflow/imaflow/sink/internal/reader"
)

// consoleQueries returns what the console's pages ask, with values in place of the parameters.
func consoleQueries(d *database, host string) (queries []string) {
	options, err := d.config.options()
	must(d.t, err)
	db, err := reader.Open(options, 4)
	must(d.t, err)
	defer db.Close()
	var mu sync.Mutex
	ctx := read.WithTrace(d.t.Context(), func(sql string, params reader.Params) {
		mu.Lock()
		defer mu.Unlock()
		queries = append(queries, placeholder.ReplaceAllStringFunc(sql, func(text string) string {
			match := placeholder.FindStringSubmatch(text)
			return fmt.Sprintf("CAST('%s' AS %s)", params[match[1]], match[2])
		}))
	})
	now, unlabelled := time.Now(), []read.Label{{Name: "env"}}
	_, err = read.ReadFleet(ctx, db, now, read.Filter{Search: "o", Labels: unlabelled, Verdict: "unknown", Severity: "warning"}, 1)
	must(d.t, err)
	_, err = read.ReadHost(ctx, db, now, host)
	must(d.t, err)
	for _, by := range []string{"", "env"} {
		_, err = read.ReadRollouts(ctx, db, now, nil, by)
		must(d.t, err)
	}
	for _, of := range []string{read.RootDigest, read.Kernel, read.Cipher} {
		_, err = read.ReadHostList(ctx, db, now, read.Filter{Variant: read.Variant{Of: of, Value: "aes-xts-plain64, key of 512 bits"}}, 1)
		must(d.t, err)
	}
	return queries
}
