package sink

import (
	"context"

	"github.com/imaflow/imaflow/sink/internal/lookup"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// HostFilter selects hosts for ReadVerdicts. The zero value selects all.
type HostFilter = lookup.Filter

// ReadVerdict returns a host's verdict as of now, as the HTTP API would. It only reads.
func ReadVerdict(ctx context.Context, config Config, host string) (verify.Verdict, error) {
	db, err := openReader(config)
	if err != nil {
		return verify.Verdict{}, err
	}
	defer db.Close()
	return lookup.Host(ctx, db, host)
}

// ReadVerdicts is ReadVerdict for the hosts in service, the worst first. Verdicts may share their Labels.
func ReadVerdicts(ctx context.Context, config Config, filter HostFilter) ([]verify.Verdict, error) {
	if err := filter.Check(); err != nil {
		return nil, err
	}
	db, err := openReader(config)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	return lookup.Fleet(ctx, db, filter)
}

func openReader(config Config) (*reader.DB, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	return reader.Open(options, 1)
}
