package embedded

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("want an error with %q, got: %v", part, err)
		}
	}
}

func startClickHouse(t *testing.T, cfg ClickHouseConfig) *ClickHouse {
	t.Helper()
	c, err := StartClickHouse(t.Context(), cfg)
	if errors.Is(err, ErrNoClickHouse) {
		fixture.Missing(t, err.Error())
	}
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func queryAs(t *testing.T, c *ClickHouse, user, password, sql string, result proto.Result) error {
	client, err := ch.Dial(t.Context(), ch.Options{Address: c.address.String(), User: user, Password: password, Database: database})
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	return client.Do(t.Context(), ch.Query{Body: sql, Result: result})
}

// script puts a shell script on an otherwise empty PATH.
func script(t *testing.T, name, body string) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, name), fmt.Appendf(nil, "#!/bin/sh\nPATH=/usr/bin:/bin\n%s\n", body), 0o700))
	t.Setenv("PATH", dir)
}

func TestClickHouseKeepsDataThroughACrash(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "a <b> & 'c' $d é")
	first := startClickHouse(t, ClickHouseConfig{Dir: dir})
	must(t, queryAs(t, first, user, first.password, "CREATE TABLE t ENGINE MergeTree ORDER BY number AS SELECT * FROM numbers(100)", nil))
	if _, err := StartClickHouse(t.Context(), ClickHouseConfig{Dir: dir}); !errors.Is(err, ErrLocked) {
		t.Fatalf("a second server on the same data: %v", err)
	}
	must(t, first.child.cmd.Process.Kill())
	<-first.Done()
	must(t, first.Close())

	second := startClickHouse(t, ClickHouseConfig{Dir: dir})
	var sum proto.ColUInt64
	must(t, queryAs(t, second, user, first.password, "SELECT sum(number) AS n FROM t", proto.Results{{Name: "n", Data: &sum}}))
	if sum[0] != 4950 {
		t.Errorf("the sum is %d", sum[0])
	}
}

func TestClickHouseIsPrivate(t *testing.T) {
	t.Parallel()
	c := startClickHouse(t, ClickHouseConfig{})
	for _, account := range [][2]string{{"default", ""}, {"default", c.password}, {user, ""}, {user, "wrong"}} {
		err := queryAs(t, c, account[0], account[1], "SYSTEM DROP MARK CACHE", nil)
		if !ch.IsException(err) {
			t.Errorf("%s was not refused: %v", account[0], err)
		}
	}
	must(t, queryAs(t, c, user, c.password, "SYSTEM DROP MARK CACHE", nil))

	info, err := os.Stat(c.dir)
	must(t, err)
	if info.Mode().Perm() != 0o700 {
		t.Errorf("the directory's mode is %v", info.Mode())
	}
	process := fmt.Sprint("/proc/", c.child.cmd.Process.Pid)
	arguments, err := os.ReadFile(process + "/cmdline")
	must(t, err)
	if bytes.Contains(arguments, []byte(c.password)) {
		t.Error("the password is on the command line")
	}
	if got, want := listeners(t, process), procAddress(c.address); len(got) != 1 || got[0] != want {
		t.Errorf("it listens on %v, want only %v", got, want)
	}

	must(t, c.Close())
	if _, err := os.Stat(c.dir); err == nil {
		t.Error("the temporary directory is still there")
	}
}

func TestClickHouseOutlivesItsClients(t *testing.T) {
	t.Parallel()
	c := startClickHouse(t, ClickHouseConfig{Dir: t.TempDir()})
	for range 30 {
		conn, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(c.address))
		must(t, err)
		client, err := ch.Connect(t.Context(), conn, ch.Options{User: user, Password: c.password})
		must(t, err)
		must(t, client.Ping(t.Context()))
		// This resets the connection, as the death of a client with an unread answer does.
		must(t, errors.Join(conn.SetLinger(0), conn.Close()))
	}
	must(t, queryAs(t, c, user, c.password, "SYSTEM DROP MARK CACHE", nil))

	c.stop(time.Minute)
	log := c.log()
	if !c.child.cmd.ProcessState.Exited() || strings.Contains(log, "<Debug>") {
		t.Errorf("it ended with %v, and logged:\n%.2000s", c.child.cmd.ProcessState, log)
	}
}

func listeners(t *testing.T, process string) (addresses []string) {
	const listening = "0A"
	files, err := filepath.Glob(process + "/fd/*")
	must(t, err)
	open := map[string]bool{}
	for _, file := range files {
		target, _ := os.Readlink(file)
		open[target] = true
	}
	v4, _ := os.ReadFile("/proc/net/tcp")
	v6, _ := os.ReadFile("/proc/net/tcp6")
	for row := range strings.Lines(string(v4) + string(v6)) {
		if columns := strings.Fields(row); columns[3] == listening && open["socket:["+columns[9]+"]"] {
			addresses = append(addresses, columns[1])
		}
	}
	return slices.Compact(addresses)
}

func TestBusyPortIsNotAMissingEngine(t *testing.T) {
	k := startKafka(t, KafkaConfig{})
	_, err := StartClickHouse(t.Context(), ClickHouseConfig{Port: int(addrPort(k.listener.Addr()).Port())})
	expectError(t, err, "address already in use")
	if errors.Is(err, ErrNoClickHouse) {
		t.Errorf("it tells the user to install an engine: %v", err)
	}
}

func TestPortTakenAtTheLastMoment(t *testing.T) {
	t.Parallel()
	c := startClickHouse(t, ClickHouseConfig{})
	if kind, _ := os.ReadFile(c.path("engine")); engineKind(kind) != library {
		t.Skip("this machine has a ClickHouse server")
	}
	c.stop(time.Minute)
	cache := cacheDir(c.dir)
	path, err := pinned.fetch(t.Context(), cache, io.Discard)
	if err != nil {
		fixture.Missing(t, err.Error())
	}
	must(t, c.launch(engine{library, path, cache}, 0))
	rival, err := listenOn(int(c.address.Port()))
	if err != nil {
		t.Skip("the engine was quicker")
	}
	defer func() { _ = rival.Close() }()
	go func() {
		for conn, err := rival.Accept(); err == nil; conn, err = rival.Accept() {
			_ = conn.Close()
		}
	}()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	expectError(t, c.awaitAnswer(ctx), portTaken)
}

func TestNoEngineSaysWhyAndWhatToDo(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv(libraryVariable, "")
	script(t, "clickhouse", "echo ClickHouse server version 18.16.1.")
	c, err := StartClickHouse(t.Context(), ClickHouseConfig{})
	if err == nil {
		must(t, c.Close())
		t.Skip("this machine has libchdb installed")
	}
	if !errors.Is(err, ErrNoClickHouse) {
		t.Error(err)
	}
	expectError(t, err, "too old (version 18.16)", "no libchdb.so is installed", libraryVariable)

	t.Setenv(libraryVariable, fixture.Named("uefi-6.12").Path("binary_runtime_measurements"))
	_, err = StartClickHouse(t.Context(), ClickHouseConfig{})
	expectError(t, err, "did not start", "binary_runtime_measurements", "ELF")
}

// No ClickHouse server is to be had in tests, so this stands chDB in for one.
func TestProgramOnPathIsPreferredAndStops(t *testing.T) {
	cache := cacheDir(t.TempDir())
	path, err := pinned.fetch(t.Context(), cache, io.Discard)
	if err != nil {
		fixture.Missing(t, err.Error())
	}
	chdb, err := libraryCommand(path, cache)
	must(t, err)
	t.Setenv(libraryVariable, "")
	script(t, "clickhouse", `[ "$2" != --version ] || exec echo ClickHouse server version 26.3.1.2.
sed -i 's|</users>|<default><password/></default>&|' users.xml
exec `+chdb.Path+` "$2" --query='SYSTEM START LISTEN TCP; SELECT sleep(1) FROM system.numbers SETTINGS max_block_size = 1 FORMAT Null'`)

	c := startClickHouse(t, ClickHouseConfig{Dir: t.TempDir()})
	c.stop(time.Minute)
	if state := c.child.cmd.ProcessState.String(); state != "signal: terminated" {
		t.Errorf("when its pipe closed, the program ended with %q", state)
	}
	must(t, c.Close())

	t.Setenv("PATH", "")
	_, err = StartClickHouse(t.Context(), ClickHouseConfig{Dir: c.dir})
	expectError(t, err, "written by a ClickHouse server")
}
