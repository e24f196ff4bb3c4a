package embedded

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/creack/pty"
)

// ErrNoClickHouse means that no engine is installed and none could be fetched.
// The error that wraps it says why, and how to get one.
var ErrNoClickHouse = errors.New("no ClickHouse engine is available")

const (
	user, database = "imaflow", "imaflow"
	logFile        = "engine.log"
	portTaken      = "Address already in use"
	startTimeout   = 2 * time.Minute
	stopTimeout    = 10 * time.Second
)

// ClickHouseConfig describes a server. The zero value is a temporary one on a free port.
type ClickHouseConfig struct {
	// Dir keeps the data and the password across restarts. It is made private and locked.
	// If empty, a temporary directory is used, which Close removes.
	Dir string
	// Port is the loopback port for the native protocol; 0 picks a free one, the same as last time if it can.
	Port int
	// Progress receives lines for people, mainly while the engine is first downloaded.
	Progress io.Writer
}

// ClickHouse is a running server.
type ClickHouse struct {
	dir, password string
	temporary     bool
	address       netip.AddrPort
	lock          *os.File
	child         *child
	leash         *os.File // the engine stops when this pipe closes
	keyboard      *os.File // the other end of the engine's terminal
	closed        sync.Once
}

// StartClickHouse starts a server and returns once it answers. ctx bounds only the start.
func StartClickHouse(ctx context.Context, cfg ClickHouseConfig) (*ClickHouse, error) {
	if !canRunClickHouse {
		return nil, fmt.Errorf("%w: it runs on Linux and macOS, not on %s; use WSL or a ClickHouse server", ErrNoClickHouse, runtime.GOOS)
	}
	c := new(ClickHouse)
	err := c.claim(ctx, cfg.Dir)
	if err == nil {
		err = c.startFirstWorking(ctx, cfg.Port, cmp.Or(cfg.Progress, io.Discard))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("embedded ClickHouse: %w", err), c.Close())
	}
	return c, nil
}

// DSN returns the address of the database imaflow, with its user and password.
func (c *ClickHouse) DSN() string {
	return fmt.Sprintf("clickhouse://%s:%s@%s/%s", user, c.password, c.address, database)
}

// Done is closed when the server has ended, whether by Close or by a crash.
func (c *ClickHouse) Done() <-chan struct{} { return c.child.done }

// Close stops the server and releases its directory.
func (c *ClickHouse) Close() (err error) {
	c.closed.Do(func() {
		c.stop(stopTimeout)
		if c.temporary {
			err = os.RemoveAll(c.dir)
		}
		if c.lock != nil {
			err = errors.Join(err, c.lock.Close())
		}
	})
	return err
}

func (c *ClickHouse) claim(ctx context.Context, dir string) (err error) {
	if c.temporary = dir == ""; c.temporary {
		if dir, err = os.MkdirTemp("", "imaflow-clickhouse-"); err != nil {
			return err
		}
	}
	if c.dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if c.lock, err = claimDir(ctx, c.dir); err != nil {
		return err
	}
	saved, err := os.ReadFile(c.path("password"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if c.password = strings.TrimSpace(string(saved)); c.password != "" {
		return nil
	}
	c.password = rand.Text()
	return replaceFile(c.path("password"), []byte(c.password+"\n"), 0o600)
}

func (c *ClickHouse) path(name string) string { return filepath.Join(c.dir, name) }

// start tries again if another process takes the free port before the engine does.
func (c *ClickHouse) start(ctx context.Context, e engine, port int) error {
	ctx, cancel := context.WithTimeoutCause(ctx, startTimeout, fmt.Errorf("no answer within %v", startTimeout))
	defer cancel()
	for attempt := 1; ; attempt++ {
		err := c.launch(e, port)
		if err == nil {
			err = c.awaitAnswer(ctx)
		}
		if err == nil {
			return nil
		}
		c.stop(0)
		if port != 0 || attempt == 3 || !strings.Contains(err.Error(), portTaken) {
			return err
		}
	}
}

func (c *ClickHouse) launch(e engine, port int) error {
	probe, err := listen(port, c.dir)
	if err != nil {
		return err
	}
	c.address = addrPort(probe.Addr())
	if err := errors.Join(probe.Close(), c.writeConfig(e.kind)); err != nil {
		return err
	}
	cmd, err := e.command(c.dir)
	if err != nil {
		return err
	}
	log, err := os.OpenFile(c.path(logFile), os.O_CREATE|os.O_WRONLY|os.O_TRUNC|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	held, leash, err := os.Pipe()
	if err != nil {
		return err
	}
	defer func() { _ = held.Close() }()
	keyboard, terminal, err := pty.Open()
	if err != nil {
		return errors.Join(fmt.Errorf("opening a terminal for it: %w", err), leash.Close())
	}
	defer func() { _ = terminal.Close() }()
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = c.dir, terminal, log, log
	// The engine shares the lock, so that the directory stays locked for as long as either lives.
	cmd.ExtraFiles = []*os.File{held, c.lock}
	child, err := startChild(cmd)
	if err != nil {
		return errors.Join(err, leash.Close(), keyboard.Close())
	}
	c.child, c.leash, c.keyboard = child, leash, keyboard
	return nil
}

func (c *ClickHouse) awaitAnswer(ctx context.Context) error {
	for !c.child.ended() {
		err := c.createDatabase(ctx)
		if err == nil {
			return nil
		}
		// When a statement fails, chDB goes on to its prompt.
		if _, failure, found := strings.Cut(c.log(), "Received exception:"); found {
			return fmt.Errorf("%.1000s", strings.TrimSpace(failure))
		}
		if cause := pause(ctx, 20*time.Millisecond); cause != nil {
			return fmt.Errorf("%w (%w)", cause, err)
		}
	}
	const enough = 1000
	log := c.log()
	return fmt.Errorf("it ended (%v): %s", c.child.cmd.ProcessState, strings.TrimSpace(log[max(0, len(log)-enough):]))
}

func (c *ClickHouse) log() string {
	log, _ := os.ReadFile(c.path(logFile))
	return string(log)
}

func (c *ClickHouse) createDatabase(ctx context.Context) error {
	client, err := ch.Dial(ctx, ch.Options{
		Address: c.address.String(), User: user, Password: c.password, Database: "system", HandshakeTimeout: 10 * time.Second,
	})
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	return client.Do(ctx, ch.Query{Body: "CREATE DATABASE IF NOT EXISTS " + database})
}

func (c *ClickHouse) stop(grace time.Duration) {
	if c.child == nil {
		return
	}
	_, _ = c.keyboard.Close(), c.leash.Close()
	select {
	case <-c.child.done:
	case <-time.After(grace):
		c.child.kill()
	}
}
