package agent_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/ingest/agent"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
	"github.com/imaflow/imaflow/verify"
)

// registry is a fleet with an inventory, and no key files.
type registry struct {
	*fleet
	mu     sync.Mutex
	listed map[string]string
}

// list gives a host an endorsement key in the inventory, or none.
func (r *registry) list(t *testing.T, host, fingerprint string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listed[host] = fingerprint
	text := "host,ek\n"
	for _, name := range slices.Sorted(maps.Keys(r.listed)) {
		text += name + "," + r.listed[name] + "\n"
	}
	check(t, os.WriteFile(r.processor.InventoryFile+".new", []byte(text), 0o600))
	check(t, os.Rename(r.processor.InventoryFile+".new", r.processor.InventoryFile))
}

// candidate is a machine that may enrol.
type candidate struct {
	*host
	registry *registry
}

func (r *registry) machine(t *testing.T, id string) candidate {
	h := r.newHost(t, id, "sha256")
	h.config.QuoteInterval, h.config.ResendInterval = 3*time.Second, time.Second
	h.config.PollInterval, h.config.ControlInterval = time.Second, 500*time.Millisecond
	return candidate{h, r}
}

// as returns the same machine under another name.
func (c candidate) as(id string) candidate {
	alias := *c.host
	alias.config.Host, alias.config.StateDir = id, c.t.TempDir()
	return candidate{&alias, c.registry}
}

func (c candidate) ek(ekType string) string {
	fingerprint, err := agent.EKFingerprint(c.t.Context(), c.config, ekType)
	check(c.t, err)
	return fingerprint.String()
}

// list returns once the processors have read the inventory, for a host that it did not name.
func (c candidate) list(ekType string) {
	c.registry.list(c.t, c.config.Host, c.ek(ekType))
	c.await("count()", "verdicts", "1")
}

func (c candidate) keyFingerprint() string {
	key, err := agent.Key(c.t.Context(), c.config)
	check(c.t, err)
	parsed, err := verify.ParseKey(key.PEM)
	check(c.t, err)
	return parsed.Fingerprint()
}

func (c candidate) awaitEnrolled() {
	c.t.Helper()
	c.await("(key_source, key_fingerprint, boot_id, status, records, attested_records, fresh)", "hosts",
		fmt.Sprintf("('ek','%s','%s','attested',%d,%[3]d,true)", c.keyFingerprint(), c.BootID, c.Records))
	c.await("(verdict, key_source)", "verdicts", "('trusted','ek')")
}

func (c candidate) awaitRefusal(reason string) {
	c.t.Helper()
	c.await(fmt.Sprintf("countIf(kind = 'enrolment_refused' AND message LIKE '%%%s%%') > 0", reason), "anomalies", "1")
}

func (c candidate) order() sink.Order { return sink.Order{Host: c.config.Host, By: "test"} }

func (c candidate) endorsement() *tpm.Endorsement {
	found, err := (&tpm.TPM{Path: c.Socket}).Endorsement(c.t.Context(), nil)
	check(c.t, err)
	return found
}

func TestEnrolment(t *testing.T) {
	t.Parallel()
	r := &registry{listed: make(map[string]string)}
	r.fleet = startFleet(t, servers.KafkaOptions{}, verify.Config{}, func(f *fleet) {
		f.processor.InventoryFile, r.fleet = filepath.Join(t.TempDir(), "inventory.csv"), f
		// Each flush is several inserts, and all the hosts together always have something to store.
		f.processor.FlushInterval, f.processor.BeaconInterval = time.Second, time.Second
		r.list(t, "nobody", "")
	})
	stopFirst := r.stopProcessor
	r.startProcessor(t)
	runAll := func(tests map[string]func(candidate)) {
		var running sync.WaitGroup
		for name, test := range tests {
			running.Go(func() { t.Run(name, func(t *testing.T) { test(r.machine(t, name)) }) })
		}
		running.Wait()
	}
	runAll(map[string]func(candidate){
		"rsa2048": enrolsOnce, "p256": enrolsOnce, "p384": enrolsOnce,
		"approval":     approval,
		"second-tpm":   secondTPM,
		"two-names":    twoNames,
		"two-pending":  twoPending,
		"rotation":     rotation,
		"laundering":   laundering,
		"mainboard":    mainboard,
		"forgeries":    forgeries,
		"replay":       replayedAnswer,
		"other-parent": otherHierarchy,
	})

	// A challenge of one processor is answered to another, which has since started with roots.
	early := r.machine(t, "early")
	vendor := swtpm.NewAuthority(t, "vendor", nil)
	early.WriteNV(0x01c0000a, vendor.Certify(early.endorsement().Keys[1].Public))
	early.list("p256")
	caller := newCaller(early)
	answer := caller.prove(caller.offer(0))
	stopFirst()
	r.stopProcessor()
	roots, err := ek.ReadRoots(fstest.MapFS{"root.der": {Data: vendor.DER}})
	check(t, err)
	r.processor.Enrolment = processor.Enrolment{Roots: roots, MaxPending: 1}
	r.startProcessor(t)
	caller.send(answer)
	early.await("(state, certified)", "enrolments", "('enrolled',true)")
	runAll(map[string]func(candidate){
		"certified": func(c candidate) { certified(c, vendor) },
		"borrowed":  func(c candidate) { borrowedCertificate(c, early.endorsement().Keys[0]) },
		"crowd":     func(c candidate) { crowd(c, vendor) },
	})
}

func enrolsOnce(c candidate) {
	c.list(c.config.Host)
	// One run is enough, unless this machine is too busy to reply in time.
	for deadline := time.Now().Add(patience); c.value("key_source", "hosts") != "ek" && time.Now().Before(deadline); {
		c.once()
	}
	c.awaitEnrolled()
	c.Reboot()
	c.run()
	c.awaitEnrolled()
	c.awaitAnomalies()
}

func approval(c candidate) {
	c.run()
	c.await("ek", "pending_hosts", c.ek(""))
	c.await("(status, key_source)", "hosts", "('unattested','')")
	approve(c)
	c.awaitEnrolled()
	c.await("count()", "pending_hosts", "0")

	unpin(c)
	c.await("count()", "pending_hosts", "1")
	c.await("verdict", "verdicts", "unknown")
	approve(c)
	c.awaitEnrolled()
}

// secondTPM is CVE-2025-13609. The stranger has a log of several batches, with an alarming device in it.
func secondTPM(c candidate) {
	c.list("")
	stop := c.run()
	c.awaitEnrolled()
	stop()
	const state = "(boot_id, pending_boot_id, status, records, key_fingerprint)"
	before := c.value(state, "hosts")
	stranger := c.registry.machine(c.t, c.config.Host)
	stranger.Measure(swtpm.AfterBootAggregate(c.t, "tcb-mixed-6.12"))
	stranger.run()
	c.awaitRefusal("does not have the host")
	c.await(state, "hosts", before)
	c.await("verdict", "verdicts", "trusted")
	c.await("count()", "findings", "0")

	c.Measure(swtpm.File(10, "/later"))
	c.run()
	c.awaitEnrolled()
	c.await("groupArray(kind)", "anomalies", "['enrolment_refused']")
}

func twoNames(c candidate) {
	c.list("p384")
	c.run()
	alias := c.as("alias")
	alias.run()
	alias.awaitRefusal("cannot have two names")
	alias.await("count()", "enrolments", "0")
	c.awaitEnrolled()
	c.awaitAnomalies()
}

// twoPending has one TPM wait under two names, of which only one can be approved.
func twoPending(c candidate) {
	stop := c.run()
	c.await("count()", "pending_hosts", "1")
	stop()
	alias := c.as("pending-alias")
	alias.run()
	alias.awaitRefusal("has also waited as")
	alias.await("other_names", "pending_hosts", "['two-pending']")
	approve(alias)
	if _, err := sink.Approve(c.t.Context(), c.fleet.database, c.order(), ""); err == nil {
		c.t.Error("both names were approved")
	}
	check(c.t, sink.Retire(c.t.Context(), c.fleet.database, c.order()))
	alias.awaitEnrolled()
	c.await("state", "enrolments", "revoked")
}

// rotation needs no operator, so it must clear nothing: not a finding, and not the TPM's clock.
func rotation(c candidate) {
	c.list("")
	c.Reboot()
	c.Reboot()
	stop := c.run()
	c.awaitEnrolled()
	stop()
	c.Measure(swtpm.File(10, "/meanwhile"))
	c.config.KeyLabel = "second"
	stop = c.run()
	c.awaitEnrolled()
	c.awaitAnomalies()
	stop()

	c.Use(func(device transport.TPM) {
		_, err := tpm2.Clear{AuthHandle: tpm2.TPMRHPlatform}.Execute(device)
		check(c.t, err)
	})
	c.Reboot()
	c.config.KeyLabel = "third"
	c.run()
	c.await("countIf(kind = 'tpm_clock_regressed') > 0", "anomalies", "1")
	c.await("verdict", "verdicts", "untrusted")
	unpin(c)
	c.awaitEnrolled()
}

// laundering has root pass a breach off as that of an earlier boot, with a new key and boot id.
func laundering(c candidate) {
	c.list("")
	c.Measure(swtpm.AfterBootAggregate(c.t, "all-targets-6.12"))
	stop := c.run()
	c.await("(key_source, status)", "hosts", "('ek','attested')")
	c.await("verdict", "verdicts", "untrusted")
	stop()
	const findings = "arraySort(groupArrayIf((id, opened, state), attested AND severity IN ('high', 'critical')))"
	before := c.value(findings, "findings")
	c.BootID, c.config.KeyLabel = "claimed", "second"
	check(c.t, os.WriteFile(c.BootIDFile, []byte(c.BootID), 0o600))
	c.run()
	c.await("key_fingerprint", "hosts", c.keyFingerprint())
	c.awaitAttested(true)
	c.await(findings, "findings", before)
	c.await("verdict", "verdicts", "untrusted")
}

func mainboard(c candidate) {
	c.list("")
	stop := c.run()
	c.awaitEnrolled()
	stop()
	replaced := c.registry.machine(c.t, c.config.Host)
	replaced.run()
	c.awaitRefusal("does not have the host")

	// Trust ends as soon as the inventory names no key or another, with no message from the old board.
	c.registry.list(c.t, c.config.Host, "")
	c.await("verdict", "verdicts", "unknown")
	c.registry.list(c.t, c.config.Host, replaced.ek(""))
	replaced.awaitEnrolled()
	c.await("countIf(class = 'tamper' AND kind != 'enrolment_refused' OR kind = 'log_gap')", "anomalies", "0")
}

func certified(c candidate, vendor *swtpm.Authority) {
	c.list("rsa2048")
	stop := c.run()
	c.awaitRefusal("the host sent none")
	stop()
	public, own := c.endorsement().Keys[0].Public, swtpm.NewAuthority(c.t, "own", nil)
	c.config.EKCertificate = filepath.Join(c.t.TempDir(), "ek.der")
	check(c.t, os.WriteFile(c.config.EKCertificate, slices.Concat(own.Certify(public), own.DER), 0o600))
	stop = c.run()
	c.awaitRefusal("not among the roots")
	stop()
	middle := swtpm.NewAuthority(c.t, "middle", vendor)
	check(c.t, os.WriteFile(c.config.EKCertificate, slices.Concat(middle.Certify(public), middle.DER), 0o600))
	c.run()
	c.awaitEnrolled()
}

// crowd shows that a certificate alone binds no name, and that only so many hosts wait.
func crowd(c candidate, vendor *swtpm.Authority) {
	late := c.registry.machine(c.t, "late")
	for _, m := range []candidate{c, late} {
		m.WriteNV(0x01c0000a, vendor.Certify(m.endorsement().Keys[1].Public))
	}
	c.run()
	c.await("(ek, certified)", "pending_hosts", fmt.Sprintf("('%s',true)", c.ek("p256")))
	c.await("(status, key_source)", "hosts", "('unattested','')")
	// Messages of one host are handled in order, so the refusal shows that the offer was.
	caller := newCaller(late)
	caller.send(caller.offer(0))
	caller.send(nil)
	late.awaitRefusal("no endorsement key")
	late.once()
	late.await("count()", "enrolments", "0")
	late.registry.list(c.t, "late", late.ek(""))
	late.run()
	late.awaitEnrolled()
}

func approve(c candidate) {
	_, err := sink.Approve(c.t.Context(), c.fleet.database, c.order(), "")
	check(c.t, err)
}

func unpin(c candidate) { check(c.t, sink.Unpin(c.t.Context(), c.fleet.database, c.order())) }
