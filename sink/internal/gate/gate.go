// Package gate decides which HTTP requests are served: it knows callers, and holds them to limits.
package gate

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/watched"
)

// maxInFlight bounds the memory that requests take while ClickHouse hangs.
const maxInFlight = 1024

// Config says who may ask, and how much.
type Config struct {
	// Tokens, unless nil, admit a caller.
	Tokens *watched.Files[Tokens]
	// Certificates is set if a client certificate admits a caller. The TLS handshake verifies it.
	Certificates bool
	// CheckHost refuses a Host header that is neither loopback's nor one of Hosts. Without that, a web
	// page could read a loopback server by pointing its own name at 127.0.0.1.
	CheckHost bool
	Hosts     []string
	// Rate is how many requests a second each caller may make.
	Rate    float64
	Timeout time.Duration
}

// Gate stands before every handler of one server.
type Gate struct {
	Config
	rates    *rates
	inFlight chan struct{}
}

// New returns a gate.
func New(config Config) *Gate {
	return &Gate{Config: config, rates: newRates(config.Rate), inFlight: make(chan struct{}, maxInFlight)}
}

// Authenticates reports whether a caller needs credentials.
func (g *Gate) Authenticates() bool { return g.Tokens != nil || g.Certificates }

// Private serves only callers with credentials, if the gate asks for any.
func (g *Gate) Private(next http.Handler) http.Handler { return g.guard(next, g.Authenticates()) }

// Public serves any caller, within the limits.
func (g *Gate) Public(next http.Handler) http.Handler { return g.guard(next, false) }

func (g *Gate) guard(next http.Handler, private bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if !g.admit(w, r, private) {
			return
		}
		select {
		case g.inFlight <- struct{}{}:
			defer func() { <-g.inFlight }()
		default:
			Refuse(w, http.StatusServiceUnavailable, "too many requests are waiting for an answer")
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), g.Timeout)
		defer cancel()
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

// admit answers the requests that it refuses.
func (g *Gate) admit(w http.ResponseWriter, r *http.Request, private bool) bool {
	if r.ContentLength != 0 {
		// Else the server would read the body, to keep the connection.
		w.Header().Set("Connection", "close")
	}
	caller, known := g.identify(r)
	switch {
	case g.CheckHost && !g.knowsHost(r.Host):
		Refuse(w, http.StatusForbidden, "the Host header is not a name of this server: see --allow-host")
	case !g.rates.allow(caller, known):
		Refuse(w, http.StatusTooManyRequests, "too many requests: see --rate-limit")
	case private && !known:
		if g.Tokens != nil {
			// A browser answers Basic with a dialog, whose password is the token.
			w.Header()["Www-Authenticate"] = []string{`Bearer realm="imaflow"`, `Basic realm="imaflow", charset="UTF-8"`}
		}
		Refuse(w, http.StatusUnauthorized, "give a token or a client certificate that this server knows")
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		Refuse(w, http.StatusMethodNotAllowed, "this server only reads: use GET")
	case r.ContentLength != 0:
		Refuse(w, http.StatusRequestEntityTooLarge, "a request has no body")
	default:
		return true
	}
	return false
}

// identify names a caller by its credentials, or else by its network address.
func (g *Gate) identify(r *http.Request) (caller string, known bool) {
	if g.Certificates && r.TLS != nil && len(r.TLS.VerifiedChains) > 0 {
		sum := sha256.Sum256(r.TLS.VerifiedChains[0][0].Raw)
		return string(sum[:]), true
	}
	if token := tokenOf(r); token != "" && g.Tokens != nil {
		// A file that has been emptied or removed revokes every token.
		sum := sha256.Sum256([]byte(token))
		if tokens, current := g.Tokens.Get(); current && tokens[sum] {
			return string(sum[:]), true
		}
	}
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // Those that do not parse share a limit.
	address := peer.Addr().Unmap()
	if address.Is6() {
		// One machine commonly has a whole /64.
		return netip.PrefixFrom(address, 64).Masked().String(), false
	}
	return address.String(), false
}

func (g *Gate) knowsHost(header string) bool {
	name, _, err := net.SplitHostPort(header)
	if err != nil {
		name = strings.Trim(header, "[]")
	}
	if address, err := netip.ParseAddr(name); err == nil && address.IsLoopback() {
		return true
	}
	same := func(known string) bool { return strings.EqualFold(known, strings.TrimSuffix(name, ".")) }
	return same("localhost") || slices.ContainsFunc(g.Hosts, same)
}

// Refuse answers with an error, as {"error": message}.
func Refuse(w http.ResponseWriter, status int, message string) {
	w.Header().Set("Content-Type", "application/json")
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": message}) // It fails only if the caller has gone.
}
