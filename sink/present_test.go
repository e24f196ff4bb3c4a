package sink

import (
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

const (
	unlistedHosts = `SELECT host FROM host_rows FINAL
		WHERE (host, stream, edition) NOT IN (SELECT host, stream, edition FROM present_rows FINAL) ORDER BY host`
	comparedColumns = "arrayStringConcat(groupArray(name), ', ') FROM system.columns " +
		"WHERE database = currentDatabase() AND table = 'present_devices'"
)

func (d *database) wantPresentAsInDevices() {
	d.t.Helper()
	columns := d.text("SELECT " + comparedColumns)
	sameSet(d.t, "present devices", d.column(0, "SELECT toString(tuple("+columns+")) FROM present_devices"),
		d.column(0, "SELECT toString(tuple("+columns+")) FROM devices WHERE present"))
}

func TestPresentDevicesAreThoseOfDevices(t *testing.T) {
	d := unmerged(t)
	for _, name := range []string{"all-targets-6.12", "lifecycle-6.12", "big-tables-6.1", "no-tpm-6.12", "clear-rename-6.1", "uefi-6.12"} {
		feed(t, fixture.Named(name), d)
	}
	pending := fixture.Named("big-tables-6.12")
	feedQuoted(t, pending, d, pending.Quotes(t)[:1], true)
	d.flush()
	d.wantPresentAsInDevices()
	d.expect("1 0", "SELECT countIf(host = {pending:String}), countIf(host IN ('lifecycle-6.12', 'no-tpm-6.12', 'uefi-6.12')) FROM ("+unlistedHosts+")",
		"pending="+pending.Name)
}

func TestAListGoesWithItsHostsRow(t *testing.T) {
	d := unmerged(t)
	h := newSteadyHost(d)
	h.send(h.Next())
	d.flush()
	want := d.text("SELECT name, boot_id FROM present_devices ORDER BY name")

	// The flush is cut short after the next boot's list has replaced this one's.
	h.Reboot()
	h.send(h.Next())
	d.hosts.Input.Reset()
	d.flush()
	d.expect(h.ID, unlistedHosts)
	d.expect(want, "SELECT name, boot_id FROM present_devices ORDER BY name")

	// The boot after has no device, so that its list is shorter than the one before.
	h.Host, h.state = bench.NewFleet(bench.Config{Hosts: 1, Mix: bench.Files, Batch: 1}).Hosts[0], verify.NewHost(h.ID)
	h.send(h.Next())
	d.flush()
	d.expect("", unlistedHosts)
	d.expect("0 0", "SELECT (SELECT count() FROM present_devices), (SELECT count() FROM devices WHERE present)")
}
