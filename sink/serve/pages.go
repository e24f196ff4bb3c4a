package serve

import (
	"log/slog"
	"net/http"

	"github.com/imaflow/imaflow/sink/internal/console"
	"github.com/imaflow/imaflow/sink/internal/reader"
)

// pages answers every path that is not the API's.
func pages(db *reader.DB, logger *slog.Logger) http.Handler { return console.New(db, logger) }
