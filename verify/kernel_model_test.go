package verify_test

import (
	"fmt"
	"slices"
	"strings"
)

// A modelTable is the text of each target, all of one length in sectors.
type modelTable struct {
	targets []string
	sectors int
}

// A slot is what dm-ima remembers of a table, which need not be the table that the device has.
type slot struct {
	metadata, hash string
	targets        int
}

type modelDevice struct {
	name, uuid       string
	minor            int
	live, staged     *modelTable
	active, inactive slot
	// aliased: the inactive slot points into the active one. dangling: that memory has been freed.
	aliased, dangling bool
	suspended         bool
}

// A kernel writes dm events as drivers/md/dm-ima.c and dm-ioctl.c do.
type kernel struct {
	// reworked is Linux 7.2 and later.
	reworked, duplicatesLogged bool
	devices                    []*modelDevice
	seen                       map[string]bool
	log                        []entry
}

func (k *kernel) measure(event, payload string) {
	if key := event + payload; k.duplicatesLogged || !k.seen[key] {
		k.seen[key] = true
		k.log = append(k.log, bufferEntry(event, payload))
	}
}

func (d *modelDevice) metadata(targets int) string {
	return fmt.Sprintf("name=%s,uuid=%s,major=253,minor=%d,minor_count=1,num_targets=%d;", d.name, d.uuid, d.minor, targets)
}

func (d *modelDevice) noData(event string) string {
	return fmt.Sprintf("name=%s,uuid=%s;%s=no_data;", d.name, d.uuid, event)
}

func (k *kernel) event(name string, d *modelDevice, body string) {
	capacity := 0
	if d.live != nil {
		capacity = d.live.sectors * len(d.live.targets)
	}
	k.measure(name, fmt.Sprintf("%s%scurrent_device_capacity=%d;", dmVersion, body, capacity))
}

func (k *kernel) find(name string) *modelDevice {
	if at := slices.IndexFunc(k.devices, func(d *modelDevice) bool { return d.name == name }); at >= 0 {
		return k.devices[at]
	}
	return nil
}

func (k *kernel) create(name, uuid string) *modelDevice {
	d := &modelDevice{name: name, uuid: uuid}
	for slices.ContainsFunc(k.devices, func(other *modelDevice) bool { return other.minor == d.minor }) {
		d.minor++
	}
	k.devices = append(k.devices, d)
	return d
}

// load is measured before the checks that may reject it.
func (k *kernel) load(d *modelDevice, table *modelTable, rejected bool) {
	const bufferSize = 4096
	metadata := d.metadata(len(table.targets))
	buffer, hashed, overflowed := dmVersion+metadata, "", false
	for i, target := range table.targets {
		row := fmt.Sprintf("target_index=%d,target_begin=%d,target_len=%d,%s", i, i*table.sectors, table.sectors, target)
		if overflowed = len(buffer)+len(row) >= bufferSize; overflowed {
			k.measure("dm_table_load", buffer)
			buffer, hashed = dmVersion+metadata, hashed+buffer
		}
		buffer += row
	}
	if !overflowed || k.reworked {
		k.measure("dm_table_load", buffer)
		hashed += buffer
	}
	d.inactive, d.aliased, d.dangling = slot{metadata, hashText(hashed), len(table.targets)}, false, false
	if !rejected {
		d.staged = table
	}
}

type resumeOutcome int

const (
	resumed resumeOutcome = iota
	// swapFails discards the staged table. targetRefuses leaves it live and the device suspended.
	swapFails
	targetRefuses
)

// resume suspends the device first, if need be.
func (k *kernel) resume(d *modelDevice, outcome resumeOutcome) {
	swap := d.staged
	d.staged = nil
	if swap != nil && outcome == swapFails {
		return
	}
	if swap != nil {
		d.live = swap
	}
	canRefuse := func(target string) bool { return !strings.HasPrefix(target, "target_name=linear") }
	if d.suspended = d.live == nil || outcome == targetRefuses && slices.ContainsFunc(d.live.targets, canRefuse); d.suspended {
		return
	}
	if swap != nil {
		d.active, d.inactive = d.inactive, slot{}
	}
	body := d.active.metadata
	if d.active.hash != "" {
		body += "active_table_hash=" + d.active.hash + ";"
	}
	if body == "" {
		body = d.noData("device_resume")
	}
	k.event("dm_device_resume", d, body)
}

func (k *kernel) clear(d *modelDevice) {
	if d.inactive.hash == "" {
		k.event("dm_table_clear", d, d.noData("table_clear"))
	} else {
		k.event("dm_table_clear", d, d.inactive.metadata+"inactive_table_hash="+d.inactive.hash+";")
	}
	if d.staged == nil {
		return
	}
	d.staged, d.inactive = nil, slot{}
	if !k.reworked {
		d.inactive, d.aliased = d.active, d.active.metadata != ""
	}
}

func (k *kernel) rename(d *modelDevice, name, uuid string) {
	old := d.active.metadata
	d.name, d.uuid = name, uuid
	switch {
	case !k.reworked:
		if old == "" {
			old = "(null)"
		}
		d.active.metadata, d.dangling = d.metadata(d.active.targets), d.aliased
	case old == "" && d.inactive.metadata == "":
		old = "device_rename=no_data;"
	default:
		if old == "" {
			old = d.inactive.metadata
		}
		for _, s := range []*slot{&d.active, &d.inactive} {
			if s.metadata != "" {
				s.metadata = d.metadata(s.targets)
			}
		}
	}
	k.event("dm_device_rename", d, fmt.Sprintf("%snew_name=%s,new_uuid=%s;", old, name, uuid))
}

func (k *kernel) remove(d *modelDevice) {
	k.devices = slices.DeleteFunc(k.devices, func(other *modelDevice) bool { return other == d })
	if d.dangling {
		d.inactive.metadata = "\x00\x91\xff freed \x00"
	}
	body := ""
	for _, part := range [][3]string{
		{"device_active_metadata=", d.active.metadata, ""}, {"device_inactive_metadata=", d.inactive.metadata, ""},
		{"active_table_hash=", d.active.hash, ","}, {"inactive_table_hash=", d.inactive.hash, ","},
	} {
		if part[1] != "" {
			body += part[0] + part[1] + part[2]
		}
	}
	if body == "" && k.reworked {
		body = d.noData("device_remove")
	}
	if body != "" {
		k.event("dm_device_remove", d, body+"remove_all=n;")
	}
}
