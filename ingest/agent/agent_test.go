package agent_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
	"github.com/imaflow/imaflow/verify"
)

func TestHosts(t *testing.T) {
	f := startFleet(t, servers.KafkaOptions{}, verify.Config{})
	for name, test := range map[string]func(*host){
		"follows":          follows,
		"races-the-kernel": racesTheKernel,
		"overtaken":        overtaken,
		"outrun":           outrun,
		"restart":          restart,
		"reboot":           reboot,
		"resend":           resend,
		"no-tpm":           noTPM,
		"empty-log":        emptyLog,
		"killed":           killed,
		"newer-state":      newerState,
		"live-status":      liveStatus,
		"tpm-cleared":      tpmCleared,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(f.addHost(t, name, "sha1", "sha256"))
		})
	}
	for banks, anomalies := range map[string][]string{"sha384": nil, "sha512,sha256": nil, "sha1,sha384": nil, "sha1": {"weak_bank"}} {
		t.Run(banks, func(t *testing.T) {
			t.Parallel()
			h := f.addHost(t, banks, strings.Split(banks, ",")...)
			// More than one batch, so that the quote does not travel with record 1.
			for i := range 150 {
				h.Measure(swtpm.File(10, fmt.Sprint(i, strings.Repeat("/path", 600))))
			}
			h.once()
			h.awaitAttested(true)
			h.awaitAnomalies(anomalies...)
		})
	}
}

func follows(h *host) {
	stop := h.run()
	h.awaitAttested(true)
	h.Measure(swtpm.AfterBootAggregate(h.t, "tcb-mixed-6.12"))
	stop()
	h.once()
	h.awaitAttested(true)
	h.await("countIf(attested) = count() AND count() > 0", "dm_events", "1")
	h.await("countIf(kind != 'violation' AND class IN ('tamper', 'coverage'))", "anomalies", "0")
}

// racesTheKernel has records, and PCRs that are new to the log, arrive while quotes are taken.
func racesTheKernel(h *host) {
	h.config.PollInterval = time.Millisecond
	h.run()
	h.awaitAttested(true)
	for i := range 300 {
		h.Measure(swtpm.File(uint32(10+i/50), fmt.Sprint("/file", i)))
	}
	h.awaitAttested(true)
	h.awaitAnomalies()
}

// relayTPM stands between work and the TPM until work ends, and calls quoting with a function that
// runs each quote. It hangs up after each command, as some servers do.
func relayTPM(h *host, work func(context.Context, agent.Config) error, quoting func(run func())) {
	config := h.config
	config.TPM = h.Socket + ".relay"
	listener, err := net.Listen("unix", config.TPM)
	check(h.t, err)
	background(h.t, func(ctx context.Context) error {
		defer listener.Close()
		return work(ctx, config)
	})
	for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
		command := make([]byte, 4096)
		n, err := conn.Read(command)
		check(h.t, err)
		var response []byte
		run := func() {
			h.Use(func(device transport.TPM) { response, err = device.Send(command[:n]) })
			check(h.t, err)
		}
		if tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])) == tpm2.TPMCCQuote {
			quoting(run)
		} else {
			run()
		}
		_, _ = conn.Write(response) // An agent that is stopping may have gone.
		check(h.t, conn.Close())
	}
}

// overtaken measures just before the TPM runs a quote: first into a PCR that the quote leaves out,
// then into one that it covers.
func overtaken(h *host) {
	late := [][]byte{swtpm.File(12, "/new-pcr"), swtpm.File(10, "/after-the-read")}
	relayTPM(h, agent.Once, func(run func()) {
		if len(late) > 0 {
			h.Measure(late[0])
			late = late[1:]
		}
		run()
	})
	if len(late) > 0 {
		h.t.Fatal("the agent did not quote again")
	}
	h.awaitAttested(true)
	h.awaitAnomalies()
}

// outrun measures just after the TPM runs a quote, so the record is sent with a quote that misses it.
func outrun(h *host) {
	ctx, stop := context.WithTimeout(h.t.Context(), patience)
	defer stop()
	quotes := 0
	relayTPM(h, func(_ context.Context, config agent.Config) error { return agent.Run(ctx, config) }, func(run func()) {
		run()
		if quotes++; quotes < 3 {
			h.Measure(swtpm.File(10, fmt.Sprint("/after-quote-", quotes)))
		} else {
			stop()
		}
	})
	if quotes < 3 {
		h.t.Fatal("the agent did not quote again")
	}
	h.await("attested_records >= 2", "hosts", "1")
	h.awaitAnomalies()
}

func restart(h *host) {
	h.Measure(swtpm.File(11, "/a"))
	h.once()
	h.once()
	h.Measure(swtpm.File(10, "/b"))
	h.once()
	check(h.t, os.WriteFile(filepath.Join(h.config.StateDir, "state.json"), []byte("{"), 0o600))
	h.Measure(swtpm.File(10, "/c"))
	h.once()
	h.awaitAttested(true)
	h.awaitAnomalies()
	if got := h.firstRecords(4); !slices.Equal(got, []string{"1", "3", "3", "1"}) {
		h.t.Errorf("messages start at records %v", got)
	}
}

func reboot(h *host) {
	for boot := range 3 {
		if boot == 2 {
			check(h.t, os.RemoveAll(h.config.StateDir))
		}
		// Every boot has the same log, so that only the boot id tells them apart.
		h.Reboot()
		h.Measure(swtpm.File(10, "/init"))
		h.once()
		h.awaitAttested(true)
	}
	h.awaitAnomalies()
}

// tpmCleared sets the TPM's count of boots back, which only a new key mends.
func tpmCleared(h *host) {
	h.Reboot()
	h.Reboot()
	h.once()
	h.awaitAttested(true)
	h.Use(func(device transport.TPM) {
		_, err := tpm2.Clear{AuthHandle: tpm2.TPMRHPlatform}.Execute(device)
		check(h.t, err)
	})
	h.Reboot()
	h.once()
	h.awaitAnomalies("tpm_clock_regressed")

	h.config.KeyLabel = "after the clear"
	key, err := agent.Key(h.t.Context(), h.config)
	check(h.t, err)
	check(h.t, os.WriteFile(h.keyFile(), key.PEM, 0o600))
	time.Sleep(time.Second) // A processor looks at a key file at most this often.
	h.once()
	h.awaitAttested(true)
	h.awaitAnomalies("tpm_clock_regressed")
}

func resend(h *host) {
	// Records that went to another cluster are as lost as those that retention took.
	elsewhere := servers.StartKafka(h.t, servers.KafkaOptions{})
	elsewhere.CreateTopic(ingest.TopicLogs, 1)
	h.once()
	h.Measure(swtpm.File(10, "/lost"))
	h.config.Cluster.Brokers = []string{elsewhere.Brokers}
	h.once()

	h.config.Cluster = h.fleet.cluster
	stop := h.run()
	h.await("generation", "hosts", "2")
	h.awaitAttested(true)
	h.awaitAnomalies("log_gap")

	// The request is still in the topic, and must not be answered again.
	stop()
	h.config.ResendInterval = time.Nanosecond
	h.once()
	if got := h.firstRecords(4); !slices.Equal(got, []string{"1", "3", "1", "3"}) {
		h.t.Errorf("messages start at records %v", got)
	}
}

func noTPM(h *host) {
	h.config.TPM, h.config.QuoteInterval = h.Socket+".later", 100*time.Millisecond
	h.run()
	if got := h.firstRecords(3); !slices.Equal(got[:3], []string{"1", "2", "2"}) {
		h.t.Errorf("heartbeats start at records %v", got)
	}
	h.await("(records, attested_records, status != 'attested')", "hosts", "(1,0,1)")
	check(h.t, os.Symlink(h.Socket, h.config.TPM))
	h.awaitAttested(true)
}

func emptyLog(h *host) {
	log, err := os.ReadFile(h.Log)
	check(h.t, err)
	check(h.t, os.Truncate(h.Log, 0))
	if err := agent.Once(h.t.Context(), h.config); err == nil || !strings.Contains(err.Error(), "log is empty") {
		h.t.Errorf("got %v", err)
	}
	check(h.t, os.WriteFile(h.Log, log, 0o600))
	h.once()
	h.awaitAttested(true)
	h.awaitAnomalies()
}

func killed(h *host) {
	for round := range 8 {
		process := exec.Command(servers.Binary(h.t, "imaflow-agent"), "run", "--brokers", h.fleet.broker.Brokers, "--host", h.config.Host,
			"--tpm", h.Socket, "--log", h.Log, "--boot-id-file", h.BootIDFile, "--state", h.config.StateDir, "--quote-interval", "1ms")
		check(h.t, process.Start())
		h.Measure(swtpm.File(10, fmt.Sprint("/file", round)))
		time.Sleep(time.Duration(100+7*round) * time.Millisecond)
		check(h.t, process.Process.Kill())
		_ = process.Wait()
	}
	h.once()
	h.awaitAttested(true)
	h.awaitAnomalies()
	if n := h.Loaded(); n != 0 {
		h.t.Errorf("%d objects are left in the TPM", n)
	}
}

func newerState(h *host) {
	const content = `{"version": 2}`
	path := filepath.Join(h.config.StateDir, "state.json")
	check(h.t, os.WriteFile(path, []byte(content), 0o600))
	err := agent.Run(h.t.Context(), h.config)
	if kept, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), "upgrade the agent") || string(kept) != content {
		h.t.Errorf("got %v, and the file holds %s", err, kept)
	}
}

func TestBrokerOutage(t *testing.T) {
	h := startFleet(t, servers.KafkaOptions{Proxy: true}, verify.Config{}).addHost(t, "web", "sha256")
	h.run()
	h.awaitAttested(true)

	h.fleet.broker.Proxy.Refuse()
	h.Measure(swtpm.File(10, "/during-the-outage"))
	time.Sleep(time.Second)
	h.fleet.broker.Proxy.Heal()
	h.awaitAttested(true)

	lost := h.fleet.broker.Proxy.SwallowAnswer(func(request []byte) bool { return strings.Contains(string(request), "first-record") })
	h.Measure(swtpm.File(10, "/acknowledgement-lost"))
	<-lost
	h.Measure(swtpm.File(10, "/after"))
	h.awaitAttested(true)
	h.awaitAnomalies()
}

func TestBeaconsWhileNoProcessorRuns(t *testing.T) {
	const maxAge = 8 * time.Second
	f := startFleet(t, servers.KafkaOptions{}, verify.Config{MaxBeaconAge: maxAge})
	careless, careful := f.addHost(t, "careless", "sha256"), f.addHost(t, "careful", "sha256")
	careful.config.MaxBeaconAge = maxAge / 4
	careless.once()
	careless.awaitAttested(true)

	f.stopProcessor()
	time.Sleep(maxAge + time.Second)
	careless.once()
	careful.run()
	careful.firstRecords(1)

	f.startProcessor(t)
	// The outage was the processors', so its stale quote is not fresh but raises nothing.
	careless.awaitAttested(false)
	careless.awaitAnomalies()
	// It quoted a plain nonce, and quotes again as soon as there is a beacon.
	careful.awaitAttested(true)
	careful.awaitAnomalies()
}

func TestTrustOnFirstUse(t *testing.T) {
	h := startFleet(t, servers.KafkaOptions{}, verify.Config{TrustOnFirstUse: true}).addHost(t, "new", "sha256")
	check(t, os.Remove(h.keyFile()))
	h.once()
	h.awaitAttested(true)
	h.await("key_source", "hosts", "first-use")
	h.config.KeyLabel = "another"
	h.once()
	h.awaitAnomalies("quote_invalid")
}
