package decode_test

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// The tests' own model of how the kernel writes a record.

type field struct {
	raw  []byte
	text string
}

func digestOf(content string) field {
	d := sum(32, []byte(content))
	return field{append([]byte("sha256:\x00"), d...), fmt.Sprintf("sha256:%x", d)}
}

func name(s string) field  { return field{[]byte(s + "\x00"), s} }
func hexed(s string) field { return field{[]byte(s), fmt.Sprintf("%x", s)} }

func number(order binary.AppendByteOrder, n uint32) field {
	return field{order.AppendUint32(nil, n), fmt.Sprint(n)}
}

type host struct {
	order binary.AppendByteOrder
	width int
}

var (
	x86   = host{binary.LittleEndian, 20}
	hosts = []host{x86, {binary.LittleEndian, 32}, {binary.LittleEndian, 48}, {binary.LittleEndian, 64},
		{binary.BigEndian, 20}, {binary.BigEndian, 32}, {binary.BigEndian, 48}, {binary.BigEndian, 64}}
)

type entry struct {
	pcr       uint32
	template  string
	fields    []field
	violation bool
}

func file(template, path string) entry {
	e := entry{pcr: 10, template: template, fields: []field{digestOf(path), name(path)}}
	switch template {
	case "ima":
		e.fields[0] = hexed(string(sum(20, []byte(path))))
	case "ima-sig":
		e.fields = append(e.fields, field{})
	case "evm-sig":
		e.fields = append(e.fields, make([]field, 7)...)
	}
	return e
}

func buffer(event, payload string) entry {
	return entry{pcr: 10, template: "ima-buf", fields: []field{digestOf(payload), name(event), hexed(payload)}}
}

func (h host) data(e entry) (data []byte) {
	if e.template == "ima" {
		data = make([]byte, 276)
		copy(data, e.fields[0].raw)
		copy(data[20:], e.fields[1].raw)
		return data
	}
	for _, f := range e.fields {
		data = append(h.order.AppendUint32(data, uint32(len(f.raw))), f.raw...)
	}
	return data
}

func (h host) digest(e entry) []byte {
	if e.violation {
		return make([]byte, h.width)
	}
	return sum(h.width, h.data(e))
}

func (h host) binary(entries ...entry) (log []byte) {
	sized := func(b []byte) { log = append(h.order.AppendUint32(log, uint32(len(b))), b...) }
	for _, e := range entries {
		log = append(h.order.AppendUint32(log, e.pcr), h.digest(e)...)
		sized([]byte(e.template))
		if e.template == "ima" {
			log = append(log, e.fields[0].raw...)
			sized([]byte(e.fields[1].text))
		} else {
			sized(h.data(e))
		}
	}
	return log
}

func (h host) ascii(entries ...entry) []byte {
	var log strings.Builder
	for _, e := range entries {
		fmt.Fprintf(&log, "%2d %x %s", e.pcr, h.digest(e), e.template)
		for _, f := range e.fields {
			log.WriteString(" " + f.text)
		}
		log.WriteString("\n")
	}
	return []byte(log.String())
}

const (
	device      = "dm_version=4.48.0;name=a,uuid=,major=253,minor=0,minor_count=1,num_targets=1;"
	firstRow    = "target_index=0,target_begin=0,target_len=8,"
	linearAttrs = "target_name=linear,target_version=1.4.0,device_name=7:0,start=0;"
	linearLoad  = device + firstRow + linearAttrs
)
