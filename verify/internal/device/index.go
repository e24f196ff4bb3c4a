package device

// maxFew is how many devices are found sooner by looking at each than through a map.
const maxFew = 16

// An index finds devices by a number. Its zero value is empty.
type index struct {
	few []indexed
	// many takes the place of few once that has overflowed.
	many map[uint64]*Device
}

type indexed struct {
	key    uint64
	device *Device
}

func (x *index) get(key uint64) *Device {
	for _, entry := range x.few {
		if entry.key == key {
			return entry.device
		}
	}
	if x.many == nil {
		return nil
	}
	return x.many[key]
}

func (x *index) set(key uint64, d *Device) {
	for i := range x.few {
		if x.few[i].key == key {
			x.few[i].device = d
			return
		}
	}
	if len(x.few) == maxFew {
		x.many = make(map[uint64]*Device, 2*maxFew)
		for _, entry := range x.few {
			x.many[entry.key] = entry.device
		}
		x.few = nil
	}
	if x.many == nil {
		x.few = append(x.few, indexed{key, d})
	} else {
		x.many[key] = d
	}
}

func (x *index) delete(key uint64) {
	if x.many != nil {
		delete(x.many, key)
	}
	for i := range x.few {
		if last := len(x.few) - 1; x.few[i].key == key {
			x.few[i] = x.few[last]
			x.few[last].device, x.few = nil, x.few[:last]
			return
		}
	}
}
