package placement

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// There is no Keeper to run these on, so a server without one shows only that it takes the
// statements and settings, and that each refusal is passed on.
func TestWhatIsAskedOfReplicas(t *testing.T) {
	dsn, err := url.Parse(servers.ClickHouse(t))
	if err != nil {
		t.Fatal(err)
	}
	password, _ := dsn.User.Password()
	connect := func(engine string) (*Placement, *native.Conn) {
		p := place(Server{engine: engine}, "imaflow", []string{"rows", "state"})
		conn := &native.Conn{
			Options:   ch.Options{Database: "imaflow", User: dsn.User.Username(), Password: password, Settings: p.Settings()},
			Addresses: []string{dsn.Host}, Timeout: time.Minute,
		}
		t.Cleanup(conn.Close)
		return p, conn
	}

	shared, conn := connect("SharedReplacingMergeTree")
	conn.Admit = shared.Admit
	if got, err := conn.Strings(t.Context(), "SELECT toString(getSetting('select_sequential_consistency'))"); err != nil || got[0] != "1" {
		t.Errorf("sequential consistency is %q: %v", got, err)
	}
	if err := conn.Exec(t.Context(), "CREATE TABLE state (n UInt8) ENGINE = MergeTree ORDER BY n"); err != nil {
		t.Fatal(err)
	}

	replicated, conn := connect("ReplicatedReplacingMergeTree")
	replicated.countsReplicas = true
	if _, err := replicated.InsertSettings(t.Context(), conn, "state"); err == nil || !strings.Contains(err.Error(), "is Keeper up") {
		t.Errorf("an insert with no count of replicas: %v", err)
	}
	conn.Close()
	conn.Admit = replicated.Admit
	if err := conn.Exec(t.Context(), "SELECT 1 FORMAT Null"); !ch.IsErr(err, proto.ErrBadArguments) || !strings.Contains(err.Error(), "state") {
		t.Errorf("a replica that cannot catch up: %v", err)
	}
}
