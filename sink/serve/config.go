package serve

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/sink/internal/ear"
	"github.com/imaflow/imaflow/sink/internal/gate"
	"github.com/imaflow/imaflow/sink/internal/watched"
)

const (
	defaultRate    = 1000
	defaultTimeout = 10 * time.Second
)

// Config configures a server. Its files are read again when they change.
type Config struct {
	// Database needs only the grants of the role imaflow_analyst.
	Database sink.Config
	// Listen is [HOST]:PORT. Any host but loopback needs TokenFile or ClientCAFile.
	Listen string

	// SigningKeyFile holds PEM keys. The first private one signs, and all are published. Without it,
	// answers are not signed.
	SigningKeyFile string
	// CreateSigningKey makes that file if it is missing.
	CreateSigningKey bool

	// TokenFile holds one bearer token a line. A browser gives one as the password, with any user name.
	TokenFile string
	// CertFile and KeyFile turn TLS on. KeyFile may be left out if CertFile holds the key.
	CertFile, KeyFile string
	// ClientCAFile admits whoever has a certificate from one of its authorities.
	ClientCAFile string
	// AllowedHosts are names besides loopback's that a request may have as its Host header. If there are
	// none, a server off loopback takes any.
	AllowedHosts []string

	// Rate is how many requests a second each caller may make. The default is 1000.
	Rate float64
	// Timeout is how long a request may wait for ClickHouse. The default is 10 seconds.
	Timeout time.Duration
	// Logger, unless nil, replaces the default logger.
	Logger *slog.Logger
}

func (c *Config) setDefaults() {
	c.Rate, c.Timeout, c.Logger = cmp.Or(c.Rate, defaultRate), cmp.Or(c.Timeout, defaultTimeout), cmp.Or(c.Logger, slog.Default())
}

// check returns the address to listen on, resolved, so that what was checked is what is bound.
func (c *Config) check() (*net.TCPAddr, error) {
	address, err := net.ResolveTCPAddr("tcp", c.Listen)
	switch {
	case err != nil || c.Listen == "":
		return nil, fmt.Errorf("--listen: %q is not an address of this machine, as HOST:PORT or :PORT", c.Listen)
	case !address.IP.IsLoopback() && c.TokenFile == "" && c.ClientCAFile == "":
		return nil, fmt.Errorf("--listen %s is open to other machines, so it needs authentication: give --token-file or --client-ca, or listen on 127.0.0.1", c.Listen)
	case c.CertFile == "" && c.KeyFile+c.ClientCAFile != "":
		return nil, errors.New("--tls-key and --client-ca need --tls-cert")
	case !(c.Rate > 0 && c.Rate <= 1e9):
		return nil, errors.New("--rate-limit must be above 0, and at most 1000000000")
	case c.Timeout < 0:
		return nil, errors.New("--query-timeout must be above 0")
	}
	return address, nil
}

func (c *Config) openGate(loopback bool) (*gate.Gate, error) {
	config := gate.Config{
		Certificates: c.ClientCAFile != "", CheckHost: loopback || len(c.AllowedHosts) > 0, Rate: c.Rate, Timeout: c.Timeout,
	}
	for _, name := range c.AllowedHosts {
		if bare, _, err := net.SplitHostPort(name); err == nil {
			name = bare
		}
		config.Hosts = append(config.Hosts, name)
	}
	if c.TokenFile != "" {
		var err error
		if config.Tokens, err = watched.Open(c.Logger, gate.ParseTokens, c.TokenFile); err != nil {
			return nil, fmt.Errorf("--token-file: %w", err)
		}
	}
	return gate.New(config), nil
}

// openKeys returns nil if answers are not to be signed.
func (c *Config) openKeys() (*watched.Files[*ear.Keys], error) {
	if c.SigningKeyFile == "" {
		return nil, nil
	}
	if c.CreateSigningKey {
		if err := createKey(c.SigningKeyFile); err != nil {
			return nil, fmt.Errorf("create a signing key: %w", err)
		}
	}
	keys, err := watched.Open(c.Logger, ear.ParseKeys, c.SigningKeyFile)
	if err != nil {
		return nil, fmt.Errorf("--signing-key: %w", err)
	}
	return keys, nil
}

// createKey leaves a file that is there. A new one takes its name only once it is whole.
func createKey(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	key, err := ear.NewKey()
	if err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".signing-key-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(key)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
