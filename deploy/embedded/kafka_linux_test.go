package embedded

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func startKafka(t *testing.T, cfg KafkaConfig) *Kafka {
	t.Helper()
	k, err := StartKafka(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, k.Close()) })
	return k
}

func kcat(t *testing.T, k *Kafka, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return exec.CommandContext(ctx, fixture.Tool(t, "kcat"), append([]string{"-b", k.Brokers()}, args...)...)
}

func TestKafkaKeepsMessagesAndTheirSettings(t *testing.T) {
	t.Parallel()
	cfg := KafkaConfig{Dir: t.TempDir()}
	first := startKafka(t, cfg)
	must(t, first.cluster.CreateTopic("t", 1, map[string]string{"message.timestamp.type": "LogAppendTime"}))
	produce := kcat(t, first, "-P", "-t", "t", "-z", "gzip")
	produce.Stdin = strings.NewReader("a\nb\n")
	must(t, produce.Run())
	if _, err := StartKafka(cfg); !errors.Is(err, ErrLocked) {
		t.Fatalf("a second broker on the same data: %v", err)
	}
	must(t, first.Close())

	second := startKafka(t, cfg)
	client, err := kgo.NewClient(kgo.SeedBrokers(second.Brokers()))
	must(t, err)
	defer client.Close()
	must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: "t", Value: []byte("c"), Timestamp: time.UnixMilli(1)}).FirstErr())
	got, err := kcat(t, second, "-C", "-t", "t", "-e", "-X", "check.crcs=true", "-f", "%s%T ").Output()
	must(t, err)
	if !regexp.MustCompile(`^a\d{13} b\d{13} c\d{13} $`).Match(got) {
		t.Errorf("read %q", got)
	}
}

func TestLastPortIsReusedIfFree(t *testing.T) {
	dir := t.TempDir()
	open := func() net.Listener {
		listener, err := listen(0, dir)
		must(t, err)
		t.Cleanup(func() { _ = listener.Close() })
		return listener
	}
	open()
	second := open()
	must(t, second.Close())
	if third := open(); third.Addr().String() != second.Addr().String() {
		t.Errorf("moved from %v to %v", second.Addr(), third.Addr())
	}
}

func TestKafkaCloseDropsConnections(t *testing.T) {
	k := startKafka(t, KafkaConfig{})
	conn, err := net.Dial("tcp", k.Brokers())
	must(t, err)
	defer func() { _ = conn.Close() }()
	must(t, k.Close())
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection stayed open")
	}
}

func TestKafkaRefusesOtherUsers(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("only root can run a client as another user")
	}
	k := startKafka(t, KafkaConfig{})
	must(t, kcat(t, k, "-L", "-m", "30").Run())
	other := kcat(t, k, "-L", "-m", "2")
	other.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	if output, _ := other.CombinedOutput(); !k.Private() || !strings.Contains(string(output), "Failed to acquire metadata") {
		t.Errorf("another user's kcat printed: %s", output)
	}
}

func TestClosedSocketHasNoOwner(t *testing.T) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = listener.Close() }()
	conn, err := net.Dial("tcp", listener.Addr().String())
	must(t, err)
	local, remote := addrPort(conn.LocalAddr()), addrPort(conn.RemoteAddr())
	if uid, found := socketOwner(local, remote); !found || uid != os.Geteuid() {
		t.Errorf("an open socket's owner is %d, %v", uid, found)
	}
	must(t, conn.Close())
	// A child that another test is starting can hold the socket for a moment.
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		uid, found := socketOwner(local, remote)
		if !found {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("a closed socket passes for user %d's", uid)
		}
	}
}
