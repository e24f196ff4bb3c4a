package devices

import (
	"bytes"
	"slices"
	"sync"

	"github.com/klauspost/compress/s2"

	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Most hosts set their devices up at boot and then only send quotes. Meanwhile the devices are held as
// their checkpoint, compressed, which takes a fifth of the memory and has no pointers for the collector.

// A tracker holds the devices of one PCR.
type tracker struct {
	// Tracker is nil while they are packed.
	*device.Tracker
	packed []byte
	// size and listed are what Size and listedSize gave when they were packed.
	size, listed int32
	pcr          uint32
}

// maxPacked keeps the cost of unpacking and packing again below that of a message's signature.
const maxPacked = 24 << 10

// usualText is what most tables repeat. It is never stored, so it can change freely.
var usualText = s2.MakeDict([]byte("dm_version=4.48.0;name=,uuid=CRYPT-LUKS2-,uuid=CRYPT-VERITY-,uuid=LVM-"+
	",major=253,minor=0,minor_count=1,num_targets=1;target_index=0,target_begin=0,target_len="+
	",target_name=linear,target_version=1.4.0,device_name=253:,start=2048;"+
	",target_name=crypt,target_version=1.28.0,allow_discards=n,same_cpu_crypt=n,high_priority=n,submit_from_crypt_cpus=n"+
	",no_read_workqueue=n,no_write_workqueue=n,iv_large_sectors=n,cipher_string=aes-xts-plain64,key_size=64"+
	",key_parts=1,key_extra_size=0,key_mac_size=0;"+
	",target_name=verity,target_version=1.10.0,hash_failed=V,verity_version=1,data_device_name=,hash_device_name="+
	",verity_algorithm=sha256,root_digest=,salt=,ignore_zero_blocks=n,check_at_most_once=n,verity_mode=restart_on_corruption;"), nil)

// A packer is the memory that packing passes through.
type packer struct {
	plain  wire.Writer
	packed []byte
}

var packers = sync.Pool{New: func() any { return new(packer) }}

// Compact implements attest.Compacter.
func (st *state) Compact() {
	for _, t := range st.trackers {
		if t.Tracker != nil && t.Size() <= maxPacked {
			t.pack()
		}
	}
	if len(st.passed) == 0 {
		st.passed = nil
	}
}

func (t *tracker) pack() {
	p, _ := packers.Get().(*packer)
	p.plain.Data = p.plain.Data[:0]
	t.Encode(&p.plain)
	p.packed = usualText.Encode(p.packed[:cap(p.packed)], p.plain.Data)
	t.size, t.listed = int32(t.Size()), int32(t.listedSize())
	t.Tracker, t.packed = nil, bytes.Clone(p.packed)
	packers.Put(p)
}

// unpack must come before any use of the devices.
func (t *tracker) unpack() *tracker {
	if t.Tracker == nil {
		t.decodePacked()
	}
	return t
}

func (t *tracker) decodePacked() {
	r, devices := wire.NewReader(t.appendUnpacked(nil)), new(device.Tracker)
	devices.Decode(r)
	mustUnpack(r.Finish())
	t.Tracker, t.packed = devices, nil
}

func (t *tracker) appendUnpacked(dst []byte) []byte {
	size, err := s2.DecodedLen(t.packed)
	mustUnpack(err)
	dst = slices.Grow(dst, size)
	_, err = usualText.Decode(dst[len(dst):][:size], t.packed)
	mustUnpack(err)
	return dst[:len(dst)+size]
}

// mustUnpack is for bytes that never left this process's memory.
func mustUnpack(err error) {
	if err != nil {
		panic("devices cannot be unpacked: " + err.Error())
	}
}

// unpacked returns the devices of every PCR, ready for use.
func (st *state) unpacked() []*tracker {
	for _, t := range st.trackers {
		t.unpack()
	}
	return st.trackers
}

// Encode writes the same whether or not the devices are packed.
func (t *tracker) Encode(w *wire.Writer) {
	if t.Tracker == nil {
		w.Data = t.appendUnpacked(w.Data)
	} else {
		t.Tracker.Encode(w)
	}
}

// Size returns about the bytes that the devices take when they are in use.
func (t *tracker) Size() int {
	if t.Tracker == nil {
		return int(t.size)
	}
	return t.Tracker.Size()
}

// listedSize returns about the bytes that the present devices add to a listing, or any number over maxListed.
func (t *tracker) listedSize() (size int) {
	if t.Tracker == nil {
		return int(t.listed)
	}
	for d := range t.Present() {
		if size += d.Bytes() + listedOverhead; size > maxListed {
			break
		}
	}
	return size
}
