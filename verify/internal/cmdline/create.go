package cmdline

import (
	"slices"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/decode"
)

// The kernel's own limits on dm-mod.create.
const (
	maxCreateLength = 4095
	maxDevices      = 256
)

// A Device is one that the kernel is told to create while it starts. It logs no event for that.
type Device struct {
	Name, UUID string
	// Minor is the one asked for, or else the lowest that earlier devices have left free.
	Minor uint32
	// Targets have the attributes that the kernel would log, with devices spelt as they were given.
	Targets []decode.Target
}

// Created returns the devices of dm-mod.create. Like the kernel, it makes none of a malformed value.
func Created(cmdline string) (devices []Device) {
	create := ""
	for name, value := range parameters(cmdline) {
		if name == "--" {
			break
		}
		if name == "dm-mod.create" {
			create = value
		}
	}
	if len(create) > maxCreateLength {
		return nil
	}
	for entry := range strings.SplitSeq(create, ";") {
		device, ok := parseDevice(entry, devices)
		if !ok || len(devices) == maxDevices {
			return nil
		}
		devices = append(devices, device)
	}
	// The kernel stops at the first device that it cannot create.
	for i, d := range devices {
		if slices.ContainsFunc(devices[:i], func(earlier Device) bool { return earlier.Name == d.Name || earlier.Minor == d.Minor }) {
			return devices[:i]
		}
	}
	return devices
}

// parseDevice reads "name,uuid,minor,flags,table[,table...]".
func parseDevice(entry string, earlier []Device) (d Device, ok bool) {
	fields := strings.Split(entry, ",")
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	if len(fields) < 5 || fields[0] == "" || fields[3] != "ro" && fields[3] != "rw" {
		return d, false
	}
	d.Name, d.UUID = fields[0], fields[1]
	for slices.ContainsFunc(earlier, func(other Device) bool { return other.Minor == d.Minor }) {
		d.Minor++
	}
	if fields[2] != "" {
		minor, err := strconv.ParseUint(fields[2], 0, 20)
		if err != nil {
			return d, false
		}
		d.Minor = uint32(minor)
	}
	for index, row := range fields[4:] {
		target, ok := parseTarget(strings.Fields(row))
		if !ok {
			return d, false
		}
		target.Index = uint32(index)
		d.Targets = append(d.Targets, target)
	}
	return d, true
}

// parseTarget reads "start length type arguments...".
func parseTarget(words []string) (t decode.Target, ok bool) {
	if len(words) < 4 {
		return t, false
	}
	begin, beginErr := strconv.ParseUint(words[0], 0, 64)
	length, lengthErr := strconv.ParseUint(words[1], 0, 64)
	describe, allowed := targetTypes[words[2]]
	if beginErr != nil || lengthErr != nil || !allowed {
		return t, false
	}
	t.Begin, t.Len = begin, length
	if describe == nil {
		return t, true
	}
	pairs := describe(words[3:])
	for pair := range slices.Chunk(pairs, 2) {
		t.Attrs = append(t.Attrs, decode.Attr{Key: []byte(pair[0]), Value: []byte(pair[1])})
	}
	t.Name = []byte(words[2])
	return t, pairs != nil
}
