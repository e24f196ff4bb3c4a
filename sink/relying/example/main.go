// Command example is a service that releases a secret only to a host that imaflow trusts now.
//
// imaflow says whether a host id is trusted, not who is calling. So the service first authenticates
// the caller by its client certificate, and asks about the name in that certificate.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/imaflow/imaflow/sink/relying"
)

func main() {
	var (
		listen  = flag.String("listen", "127.0.0.1:8444", "where to listen")
		cert    = flag.String("tls-cert", "", "this service's PEM certificate")
		key     = flag.String("tls-key", "", "its key")
		hostCA  = flag.String("host-ca", "", "the authority of the hosts' certificates, whose common names are host ids")
		imaflow = flag.String("imaflow", "", "the URL of imaflow serve; its token is read from $IMAFLOW_TOKEN")
		secret  = flag.String("secret", "", "the file to release")
	)
	flag.Parse()
	client, err := relying.New(relying.Config{URL: *imaflow, Token: os.Getenv("IMAFLOW_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	server, err := newServer(client, *hostCA, *secret)
	if err != nil {
		log.Fatal(err)
	}
	server.Addr = *listen
	log.Fatal(server.ListenAndServeTLS(*cert, *key))
}

func newServer(imaflow *relying.Client, hostCAFile, secretFile string) (*http.Server, error) {
	secret, err := os.ReadFile(secretFile)
	if err != nil {
		return nil, fmt.Errorf("-secret: %w", err)
	}
	pem, err := os.ReadFile(hostCAFile)
	if err != nil {
		return nil, fmt.Errorf("-host-ca: %w", err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("-host-ca: %s holds no PEM certificate", hostCAFile)
	}
	return &http.Server{
		Handler: release(imaflow, secret), ReadHeaderTimeout: 10 * time.Second,
		TLSConfig: &tls.Config{MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authorities},
	}, nil
}

func release(imaflow *relying.Client, secret []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// The id comes from what the handshake proved, never from the request.
		host := r.TLS.VerifiedChains[0][0].Subject.CommonName
		trust, err := imaflow.Check(r.Context(), host)
		_, refused := errors.AsType[*relying.NotTrustedError](err)
		switch {
		case refused:
			log.Print(err)
			http.Error(w, "this host is not trusted", http.StatusForbidden)
		case err != nil:
			log.Print(err)
			http.Error(w, "cannot tell whether this host is trusted", http.StatusServiceUnavailable)
		case !slices.Contains(trust.Checked, "devices"):
			// A secret that needs a known kernel or known programs would also ask for "boot" or "files".
			http.Error(w, "this host's devices were not judged", http.StatusForbidden)
		default:
			log.Printf("released the secret to %q", host)
			w.Header().Set("Cache-Control", "no-store")
			_, _ = w.Write(secret)
		}
	}
}
