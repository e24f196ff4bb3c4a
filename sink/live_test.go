package sink

import (
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func TestLiveStatusHasColumnsOfItsOwn(t *testing.T) {
	d, o := newDatabase(t), origin("web", 1)
	d.Device(device(o, 1, 3, "secret", crypt("aes-xts-plain64")))
	d.Device(device(o, 2, 5, "data", linear("7:0")))
	d.attest(o, 10, 5)
	d.hosts.Append(status(o, 1), nil)
	d.flush()
	const question = `SELECT name, target_name, attested, certain, live_state, isNull(live_time), live_target_names, live_faults FROM devices ORDER BY id`
	d.expect(`secret crypt true true  1 [] [] | data linear true true  1 [] []`, question)

	report := func(devices ...verify.LiveDevice) {
		o.Time = o.Time.Add(time.Second)
		d.LiveStatus(&verify.LiveStatus{Origin: o, Devices: devices})
		d.flush()
	}
	secret := verify.LiveDevice{Name: "secret", Major: 253, Minor: 1, Record: 3, Present: true, State: "differs", TargetNames: []string{"linear"}}
	data := verify.LiveDevice{Name: "data", Major: 253, Minor: 2, Record: 5, Present: true, State: "agrees", Faults: []string{"degraded"}}
	report(secret, data, verify.LiveDevice{Name: "early", Major: 253, Present: true, State: "unlogged"})
	d.expect(`secret crypt true true differs 0 ["linear"] [] | data linear true true agrees 0 [] ["degraded"]`, question)
	d.expect(`early unlogged | secret differs | data agrees`, `SELECT name, state FROM live_devices ORDER BY minor`)
	d.expect(`2`, `SELECT count() FROM devices_latest`)

	// The next report replaces this one, and says nothing of a device that has changed since.
	secret.State = "agrees"
	report(secret, data)
	d.Device(device(o, 2, 7, "data", linear("7:1")))
	d.attest(o, 10, 7)
	d.flush()
	d.expect(`secret agrees | data `, `SELECT name, live_state FROM devices ORDER BY id`)
	d.expect(`2`, `SELECT count() FROM live_devices`)

	d.hosts.Append(status(origin("web", 2), 2), nil)
	d.flush()
	d.expect(`0`, `SELECT count() FROM live_devices`)
}
