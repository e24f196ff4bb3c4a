// Package dmstatus asks the kernel for the IMA status of every device-mapper device, as
// `dmsetup measure` does. It changes nothing, and adds no record to the log.
package dmstatus

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/imaflow/imaflow/decode/live"
)

// These are from the kernel's dm-ioctl.h.
const (
	listDevices = 0xc138fd02
	tableStatus = 0xc138fd0c
	armPoll     = 0xc138fd10

	readOnlyFlag   = 1 << 0
	suspendedFlag  = 1 << 1
	bufferFullFlag = 1 << 8
	noFlushFlag    = 1 << 11
	imaFlag        = 1 << 19

	// statusFlags must never gain DM_STATUS_TABLE_FLAG, with which the kernel returns crypt keys.
	// Without noFlushFlag, a thin pool commits its metadata for each reading.
	statusFlags = imaFlag | noFlushFlag
)

// These are the offsets in struct dm_ioctl, and the sizes of it and of the entries that follow it.
const (
	dataSizeAt    = 12
	dataStartAt   = 16
	targetCountAt = 20
	flagsAt       = 28
	devAt         = 40
	nameAt        = 48
	uuidAt        = 176
	headerSize    = 312

	listEntrySize = 12
	targetSize    = 40

	firstBufferSize = 16 << 10
	maxBufferSize   = 16 << 20
)

var (
	order    = binary.NativeEndian
	errReply = errors.New("the kernel's reply is malformed")
)

// reader speaks the ioctl protocol.
type reader struct {
	ioctl  func(request uint32, buffer []byte) error
	buffer []byte
}

// Devices returns every device, by number. Each shows one table whole, but the set is no snapshot.
func (r *reader) Devices() ([]live.Device, error) {
	numbers, err := r.list()
	if err != nil {
		return nil, fmt.Errorf("list the devices: %w", err)
	}
	devices := make([]live.Device, 0, len(numbers))
	for _, number := range numbers {
		switch d, err := r.status(number); {
		case errors.Is(err, syscall.ENXIO): // It has just been removed.
		case err != nil:
			return nil, fmt.Errorf("read a device's status: %w", err)
		default:
			devices = append(devices, d)
		}
	}
	slices.SortFunc(devices, func(a, b live.Device) int { return cmp.Compare(a.Minor, b.Minor) })
	return devices, nil
}

// call returns the reply's data. Its header is left at the start of the buffer.
func (r *reader) call(request, flags uint32, dev uint64) ([]byte, error) {
	for size := max(len(r.buffer), firstBufferSize); size <= maxBufferSize; size *= 2 {
		if len(r.buffer) < size {
			r.buffer = make([]byte, size)
		}
		clear(r.buffer[:headerSize])
		// The version is 4.0.0, because the kernel refuses a minor version above its own.
		order.PutUint32(r.buffer, 4)
		order.PutUint32(r.buffer[dataSizeAt:], uint32(size))
		order.PutUint32(r.buffer[dataStartAt:], headerSize)
		order.PutUint32(r.buffer[flagsAt:], flags)
		order.PutUint64(r.buffer[devAt:], dev)
		if err := r.ioctl(request, r.buffer); err != nil {
			return nil, err
		}
		if order.Uint32(r.buffer[flagsAt:])&bufferFullFlag != 0 {
			continue
		}
		start, end := order.Uint32(r.buffer[dataStartAt:]), order.Uint32(r.buffer[dataSizeAt:])
		if end > uint32(size) {
			return nil, errReply
		}
		// A reply with no data ends before the place where that would start.
		return r.buffer[min(start, end):end], nil
	}
	return nil, fmt.Errorf("the reply is larger than %d MiB", maxBufferSize>>20)
}

func (r *reader) list() (numbers []uint64, err error) {
	data, err := r.call(listDevices, 0, 0)
	if err != nil {
		return nil, err
	}
	for len(data) >= listEntrySize && order.Uint64(data) != 0 {
		numbers = append(numbers, order.Uint64(data))
		next := uint64(order.Uint32(data[8:]))
		if next == 0 {
			break
		} else if next+listEntrySize > uint64(len(data)) {
			return nil, errReply
		}
		data = data[next:]
	}
	return numbers, nil
}

func (r *reader) status(number uint64) (live.Device, error) {
	data, err := r.call(tableStatus, statusFlags, number)
	if err != nil {
		return live.Device{}, err
	}
	flags := order.Uint32(r.buffer[flagsAt:])
	d := live.Device{
		Name: live.Text(untilNUL(r.buffer[nameAt:uuidAt])), UUID: live.Text(untilNUL(r.buffer[uuidAt:headerSize])),
		// The kernel's encoding puts the minor's low byte below the major, and the rest above.
		Major: uint32(number >> 8 & 0xfff), Minor: uint32(number&0xff | number>>12&0xfff00),
		ReadOnly: flags&readOnlyFlag != 0, Suspended: flags&suspendedFlag != 0,
	}
	var at uint64
	for range order.Uint32(r.buffer[targetCountAt:]) {
		if at+targetSize > uint64(len(data)) {
			return live.Device{}, errReply
		}
		spec := data[at:]
		target := live.Target{Begin: order.Uint64(spec), Len: order.Uint64(spec[8:]), Type: live.Text(untilNUL(spec[24:targetSize]))}
		target.SetStatus(untilNUL(spec[targetSize:]))
		// Unlike a list's, this offset counts from the start of the data.
		d.Targets, at = append(d.Targets, target), uint64(order.Uint32(spec[20:]))
	}
	return d, nil
}

func untilNUL(field []byte) []byte {
	text, _, _ := bytes.Cut(field, []byte{0})
	return text
}
