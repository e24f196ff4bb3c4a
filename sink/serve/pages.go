package serve

import (
	"log/slog"
	"net/http"

	"github.com/imaflow/imaflow/sink/internal/reader"
)

// pages answers every path that is not the API's.
func pages(_ *reader.DB, _ *slog.Logger) http.Handler { return http.NotFoundHandler() }
