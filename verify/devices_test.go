package verify_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func named(t *testing.T, report *verify.Report, name string) verify.Device {
	t.Helper()
	at := slices.IndexFunc(report.Devices, func(d verify.Device) bool { return d.Name == name })
	if at < 0 {
		t.Fatalf("no device %q among %+v", name, report.Devices)
	}
	return report.Devices[at]
}

func verifyEntries(t *testing.T, config verify.Config, entries ...entry) *verify.Report {
	t.Helper()
	return verifyFile(t, verify.FileConfig{Config: config}, fileEntry("boot_aggregate").bytes(), join(recordsOf(entries...)))
}

func TestKernelQuirks(t *testing.T) {
	c := fixture.Named("lifecycle-6.12")
	records := split(t, c.Log(t))
	stock := verifyFile(t, verify.FileConfig{}, c.Log(t))
	for name, want := range map[string]string{"late": "linear", "retried-old": "snapshot", "retried-new": "snapshot", "oversize": "linear"} {
		if d := named(t, stock, name); d.Certain || d.Active.Targets[0].Type != want || d.Inactive != nil {
			t.Errorf("%s is %+v, want an uncertain %s", name, d, want)
		}
	}
	if d := named(t, stock, "again"); d.Present || d.Certain || len(d.Candidates) != 1 {
		t.Errorf("a removed device must be able to come back: %+v", d)
	}
	if d := named(t, stock, "staged"); d.Inactive == nil || d.Inactive.NumTargets != 2 {
		t.Errorf("staged has lost its inactive table: %+v", d)
	}
	if d := named(t, verifyFile(t, verify.FileConfig{}, join(records[:16])), "cleared"); d.Inactive != nil || d.Active == nil {
		t.Errorf("the second clear changed the device: %+v", d)
	}
	if d := named(t, verifyFile(t, verify.FileConfig{}, join(records[:42])), "after"); d.Active.Targets[0].Len != 4096 {
		t.Errorf("the rename before the resume was lost: %+v", d)
	}

	logged := verifyFile(t, verify.FileConfig{Config: verify.Config{DuplicatesLogged: true}}, c.Log(t))
	for name, want := range map[string]bool{
		"flip": true, "again": true, "name-x": true, "tenant2": true, "staged": true,
		"rejected": false, "retried-old": false, "retried-new": false,
	} {
		if d := named(t, logged, name); d.Certain != want {
			t.Errorf("with duplicates logged, %s is certain: %v", name, d.Certain)
		}
	}
}

func TestLoadsJoinedFromOldAndNewPieces(t *testing.T) {
	report := verifyFile(t, verify.FileConfig{}, fixture.Named("big-tables-6.12").Log(t))
	if d := named(t, report, "linear-1000"); !d.Certain || len(d.Active.Targets) != 1000 {
		t.Errorf("linear-1000 has %d targets, certain: %v", len(d.Active.Targets), d.Certain)
	}
	if d := named(t, report, "partial"); !d.Active.Complete || d.Active.Targets[2].Attrs["device_name"] != "7:1" || d.Active.Targets[49].Attrs["device_name"] != "7:0" {
		t.Error("partial is not joined from its newest first piece and its oldest second one")
	}
	if d := named(t, report, "sweep-37"); d.Certain || d.Active.Complete || len(d.Active.Targets) != 36 {
		t.Errorf("sweep-37 has %d targets, certain: %v", len(d.Active.Targets), d.Certain)
	}
}

func TestNewerKernelForms(t *testing.T) {
	v, renamed, table := volume{"first", 0}, volume{"second", 0}, linearTarget(0)
	report := verifyEntries(t, verify.Config{},
		v.load(table),
		// A device with no table at all, which is not the one above.
		bufferEntry("dm_device_rename", dmVersion+"device_rename=no_data;new_name=other,new_uuid=;current_device_capacity=0;"),
		v.rename("second"),
		bufferEntry("dm_device_resume", dmVersion+renamed.metadata()+"active_table_hash="+v.hash(table)+";"+dmCapacity),
		bufferEntry("dm_device_remove", dmVersion+"name=other,uuid=;device_remove=no_data;remove_all=n;current_device_capacity=0;"),
	)
	if d := named(t, report, "second"); !d.Certain || len(report.Devices) != 1 || len(report.Anomalies) != 0 {
		t.Errorf("devices %+v, anomalies %+v", report.Devices, report.Anomalies)
	}
}

func TestLastTargetInARecordOfItsOwn(t *testing.T) {
	header := dmVersion + "name=long,uuid=,major=253,minor=0,minor_count=1,num_targets=2;"
	first := header + "target_index=0,target_begin=0,target_len=1024," + linearTarget(0)
	second := header + "target_index=1,target_begin=1024,target_len=1024," + linearTarget(8)
	other := volume{"between", 1}
	report := verifyEntries(t, verify.Config{},
		bufferEntry("dm_table_load", first), other.load(cryptTarget), bufferEntry("dm_table_load", second),
		bufferEntry("dm_device_resume", header+"active_table_hash="+hashText(first+second)+";"+dmCapacity),
	)
	if d := named(t, report, "long"); !d.Certain || len(d.Active.Targets) != 2 || len(report.Anomalies) != 0 {
		t.Errorf("device %+v, anomalies %+v", d, report.Anomalies)
	}
}

func TestKexecEndsEveryDevice(t *testing.T) {
	root, data := volume{"root", 0}, volume{"data", 1}
	m := newMachine()
	m.measure(root.load(cryptTarget), root.resume(cryptTarget), data.load(cryptTarget), data.resume(cryptTarget))
	s := newSender(t, verify.Config{}, m.key())
	s.send("before", 1, m.records, m.quote(10))
	m.measure(fileEntry("boot_aggregate"), root.load(cryptTarget), root.resume(cryptTarget))
	evidence := m.quote(10)
	s.send("after", 1, m.records, evidence)
	s.wantStatus(verify.Attested, 8)

	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: evidence}, join(m.records))
	if root, data := named(t, report, "root"), named(t, report, "data"); !root.Present || !root.Certain || data.Present || !data.Certain {
		t.Errorf("devices are %+v", report.Devices)
	}
	if len(s.anomalies) != 0 || !slices.Equal(s.devices(), attestedDevices(report)) || s.host.Status().BootID != "after" {
		t.Errorf("the stream has devices %v and anomalies %+v", s.devices(), s.anomalies)
	}
}

func TestRenameIntoARemovedDevicesName(t *testing.T) {
	old, young := volume{"old", 0}, volume{"young", 0}
	report := verifyEntries(t, verify.Config{},
		old.load(linearTarget(0)), old.resume(linearTarget(0)), old.remove(linearTarget(0)),
		young.load(cryptTarget), young.resume(cryptTarget), young.rename("old"),
	)
	// Loading and resuming the old linear table would now add no record.
	if d := named(t, report, "old"); d.Certain || len(d.Candidates) != 2 || len(report.Devices) != 1 {
		t.Errorf("devices are %+v", report.Devices)
	}
}

func TestUnloggedRemovalIsInconsistent(t *testing.T) {
	first, second := volume{"first", 0}, volume{"second", 0}
	report := verifyEntries(t, verify.Config{}, first.load(cryptTarget), first.resume(cryptTarget), second.load(cryptTarget), second.resume(cryptTarget))
	if len(ofKind(report.Anomalies, "state_inconsistent")) != 1 || named(t, report, "first").Present || named(t, report, "second").Certain {
		t.Errorf("devices %+v, anomalies %+v", report.Devices, report.Anomalies)
	}
}

func TestMalformedEventKeepsTheChainAndEndsCertainty(t *testing.T) {
	root, m := volume{"root", 0}, newMachine()
	m.measure(root.load(cryptTarget), root.resume(cryptTarget), bufferEntry("dm_table_load", dmVersion+"name=root,uuid=,major=x"))
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: m.quote(10)}, join(m.records))
	if bad := ofKind(report.Anomalies, "dm_malformed"); len(bad) != 1 || bad[0].Record != 4 || report.AttestedRecords != 4 || named(t, report, "root").Certain {
		t.Errorf("report is %+v", report)
	}
}

func TestProtectionRemovedByADroppedLoad(t *testing.T) {
	v, plain := volume{"data", 0}, linearTarget(0)
	report := verifyEntries(t, verify.Config{}, v.load(plain), v.load(cryptTarget), v.resume(cryptTarget), v.resume(plain))
	if found := ofKind(report.Anomalies, "protection_removed"); len(found) != 1 || found[0].Record != 5 {
		t.Errorf("anomalies are %+v", report.Anomalies)
	}
	report = verifyEntries(t, verify.Config{}, v.load(cryptTarget), v.resume(cryptTarget), v.load(plain), v.resume(plain))
	if found := ofKind(report.Anomalies, "protection_removed"); len(found) != 1 || found[0].Record != 4 {
		t.Errorf("anomalies are %+v", report.Anomalies)
	}
}

func TestChurnKeepsStateBounded(t *testing.T) {
	root, table := volume{"root", 0}, linearTarget(0)
	m := newMachine()
	m.measure(root.load(cryptTarget), root.resume(cryptTarget))
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, m.quote(10))
	next := len(m.records) + 1
	for round := range 100 {
		m.records = nil
		for i := range 1000 {
			v := volume{fmt.Sprint("scratch-", round*1000+i), 1 + i%7}
			m.measure(v.load(table), v.resume(table), v.remove(table))
		}
		s.events = map[rowKey]row{}
		s.send("boot", next, m.records, m.quote(10))
		next += len(m.records)
		if size := len(s.host.AppendCheckpoint(nil)); size > 64<<10 {
			t.Fatalf("the checkpoint takes %d bytes after %d devices", size, (round+1)*1000)
		}
	}
	s.wantStatus(verify.Attested, next-1)
	if len(s.anomalies) != 1 || s.anomalies[0].Kind != "history_evicted" || !slices.Contains(s.devices(), deviceText("root", 0, true, true, root.hash(cryptTarget))) {
		t.Errorf("anomalies are %+v", s.anomalies)
	}
}

func TestEvictedDeviceIsNotCertainWhenItReturns(t *testing.T) {
	var entries []entry
	for i := range 2000 {
		v := volume{fmt.Sprint("scratch-", i), 0}
		entries = append(entries, v.load(linearTarget(0)), v.resume(linearTarget(0)), v.remove(linearTarget(0)))
	}
	back, fresh := volume{"scratch-0", 0}, volume{"fresh", 1}
	report := verifyEntries(t, verify.Config{}, append(entries, back.load(cryptTarget), back.resume(cryptTarget), fresh.load(cryptTarget), fresh.resume(cryptTarget))...)
	if named(t, report, "scratch-0").Certain || !named(t, report, "fresh").Certain {
		t.Error("only the device with a forgotten past must be uncertain")
	}
}

func TestTooManyDevicesOrTables(t *testing.T) {
	var entries []entry
	for i := range 17000 {
		entries = append(entries, volume{fmt.Sprint("v", i), i}.load(cryptTarget))
	}
	flapping := volume{"v0", 0}
	for i := range 1000 {
		entries = append(entries, flapping.load(linearTarget(i)), flapping.resume(linearTarget(i)))
	}
	report := verifyEntries(t, verify.Config{}, entries...)
	wantSerious(t, report.Anomalies, "history_evicted")
	if d := named(t, report, "v0"); len(report.Devices) != 16384 || len(d.Candidates) != 256 || d.Active.Hash != flapping.hash(linearTarget(999)) {
		t.Errorf("%d devices, and v0 has %d candidates", len(report.Devices), len(d.Candidates))
	}
}

func TestFileNamedLikeBootAggregateProvesNoKexec(t *testing.T) {
	root, imitation := volume{"root", 0}, fileEntry("boot_aggregate")
	imitation.data[20] ^= 1
	report := verifyEntries(t, verify.Config{}, root.load(cryptTarget), root.resume(cryptTarget), imitation.sealed())
	if d := named(t, report, "root"); d.Certain || len(d.Candidates) != 1 {
		t.Errorf("root may still be there, yet is %+v", d)
	}
}

// Every piece of a load repeats the name that the device had when the load began.
func TestRenameBetweenThePiecesOfALoad(t *testing.T) {
	const metadata = "name=before,uuid=,major=253,minor=0,minor_count=1,num_targets=2;"
	first := dmVersion + metadata + "target_index=0,target_begin=0,target_len=1024," + linearTarget(0)
	second := dmVersion + metadata + "target_index=1,target_begin=1024,target_len=1024," + linearTarget(1)
	report := verifyEntries(t, verify.Config{},
		bufferEntry("dm_table_load", first),
		bufferEntry("dm_device_rename", dmVersion+"(null)new_name=after,new_uuid=;"+dmCapacity),
		bufferEntry("dm_table_load", second),
		bufferEntry("dm_device_resume", dmVersion+metadata+"active_table_hash="+hashText(first+second)+";"+dmCapacity))
	if d := named(t, report, "after"); d.Certain || !d.Active.Complete {
		t.Errorf("want a complete table under a name that is a guess: %+v", d)
	}
}
