package serve

import (
	"net/http"

	"github.com/imaflow/imaflow/sink/internal/ear"
	"github.com/imaflow/imaflow/sink/internal/gate"
	"github.com/imaflow/imaflow/sink/internal/watched"
)

func (s *Server) routes(c *Config, guard *gate.Gate, _ *watched.Files[*ear.Keys]) http.Handler {
	return guard.Private(pages(s.fleetDB, c.Logger))
}
