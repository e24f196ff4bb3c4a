package sink

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
	"github.com/imaflow/imaflow/sink/internal/lookup"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// readersQueries returns what the console, the API and operators' commands ask, with values in place of the parameters.
func readersQueries(d *database, host string) (queries []string) {
	options, err := d.config.options()
	must(d.t, err)
	db, err := reader.Open(options, 4)
	must(d.t, err)
	defer db.Close()
	var mu sync.Mutex
	ctx := reader.WithTrace(d.t.Context(), func(sql string, params reader.Params) {
		mu.Lock()
		defer mu.Unlock()
		// The two servers are asked at different times.
		sql = strings.ReplaceAll(sql, "toUnixTimestamp64Milli(now64(3))", "toUnixTimestamp64Milli(now64(3)) * 0")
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
		_, err = read.ReadHostList(ctx, db, now, read.Variant{Of: of, Value: "aes-xts-plain64, key of 512 bits"}, read.Filter{}, 1)
		must(d.t, err)
	}

	for _, id := range []string{host, "nobody"} {
		_, err = lookup.Host(ctx, db, id)
		must(d.t, err)
	}
	_, _, err = lookup.Page(ctx, db, lookup.Filter{Verdicts: []verify.Trust{verify.Unknown}, Labels: []string{"env="}, Kind: "log_gap", Prefix: "f"}, "a", 10)
	must(d.t, err)
	_, err = ReadVerdicts(ctx, d.config, HostFilter{})
	must(d.t, err)
	_, err = readEnrolledKeys(ctx, d.config)
	must(d.t, err)

	// Each of these is refused after its questions, so that it records nothing.
	_, err = Waive(ctx, d.config, Order{Host: host, Reason: "none"}, "none", time.Hour)
	wantError(d.t, err, "no finding")
	_, err = Approve(ctx, d.config, Order{Host: host}, "")
	wantError(d.t, err, "neither pending nor retired")
	wantError(d.t, Retire(ctx, d.config, Order{Host: strings.ToUpper(host)}), "Did you mean")
	must(d.t, (&subject{db: db}).checkUnclaimed(ctx, "00"))
	return append(queries, judgements, "WITH wanted AS (SELECT '"+host+"') "+pastAnomalies)
}
