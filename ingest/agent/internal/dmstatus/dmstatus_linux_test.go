package dmstatus

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/imaflow/imaflow/decode/live"
)

// kernel answers in the structures of x/sys, which are generated from the kernel's headers.
// The VM rig compares the reader with dmsetup on a real kernel.
type kernel struct {
	t *testing.T
	// texts holds each device's targets' answers. A device without an entry has been removed.
	numbers []uint64
	texts   map[uint64][]string
}

func (k *kernel) ioctl(request uint32, buffer []byte) error {
	var header unix.DmIoctl
	if _, err := binary.Decode(buffer, order, &header); err != nil || header.Version != [3]uint32{4, 0, 0} {
		k.t.Fatalf("version %v, %v", header.Version, err)
	}
	var data []byte
	switch request {
	case unix.DM_LIST_DEVICES:
		for i, number := range k.numbers {
			data = order.AppendUint32(order.AppendUint64(data, number), uint32(min(len(k.numbers)-1-i, 1)*16))
			data = append(data, "dev\x00"...)
		}
	case unix.DM_TABLE_STATUS:
		if header.Flags != unix.DM_IMA_MEASUREMENT_FLAG|unix.DM_NOFLUSH_FLAG || header.Flags&unix.DM_STATUS_TABLE_FLAG != 0 {
			k.t.Fatalf("flags %#x could return a key, or flush a pool", header.Flags)
		}
		texts, present := k.texts[header.Dev]
		if !present {
			return unix.ENXIO
		}
		header.Target_count, header.Flags = uint32(len(texts)), unix.DM_READONLY_FLAG
		copy(header.Name[:], "dev")
		copy(header.Uuid[:], "id")
		for i, text := range texts {
			padded := append([]byte(text), make([]byte, 8-len(text)%8)...)
			spec := unix.DmTargetSpec{Sector_start: uint64(8 * i), Length: 8, Next: uint32(len(data) + unix.SizeofDmTargetSpec + len(padded))}
			copy(spec.Target_type[:], "crypt")
			data, _ = binary.Append(data, order, spec)
			data = append(data, padded...)
		}
	default:
		k.t.Fatalf("request %#x", request)
	}
	if header.Data_size = uint32(unix.SizeofDmIoctl + copy(buffer[unix.SizeofDmIoctl:], data)); len(data) > len(buffer)-unix.SizeofDmIoctl {
		header.Flags |= unix.DM_BUFFER_FULL_FLAG
	}
	_, err := binary.Encode(buffer, order, header)
	return err
}

func TestDevices(t *testing.T) {
	long := "target_name=crypt," + strings.Repeat("x", 3*firstBufferSize) + ";"
	wide, gone, empty := unix.Mkdev(253, 70000), unix.Mkdev(253, 1), unix.Mkdev(253, 2)
	k := kernel{t: t, numbers: []uint64{wide, gone, empty}, texts: map[uint64][]string{
		wide: {long, "aes-xts-plain64 5ec2e7 0 7:0 0", "Fail"}, empty: nil,
	}}
	got, err := (&reader{ioctl: k.ioctl}).Devices()
	want := []live.Device{
		{Name: "dev", UUID: "id", Major: 253, Minor: 2, ReadOnly: true},
		{Name: "dev", UUID: "id", Major: 253, Minor: 70000, ReadOnly: true, Targets: []live.Target{
			{Len: 8, Type: "crypt", Status: live.Text(long)}, {Begin: 8, Len: 8, Type: "crypt"}, {Begin: 16, Len: 8, Type: "crypt", Failed: true},
		}},
	}
	if err != nil || !reflect.DeepEqual(got, want) || bytes.Contains((&live.Report{Devices: got}).Marshal(), []byte("5ec2e7")) {
		t.Errorf("got %.300v, %v", got, err)
	}
	if got, err := (&reader{ioctl: (&kernel{t: t}).ioctl}).Devices(); err != nil || len(got) > 0 || armPoll != unix.DM_DEV_ARM_POLL {
		t.Errorf("with no devices: %v, %v", got, err)
	}
}
