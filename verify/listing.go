package verify

import "github.com/imaflow/imaflow/verify/internal/appraise/devices"

// Listing stands for a host's present devices, so that a store can keep them apart from all past ones.
type Listing = devices.Listing

// Listing returns the same value for as long as ListDevices would give the same devices.
func (h *Host) Listing() Listing { return devices.ListingOf(h.core.Shown()) }

// ListDevices gives each present device of the stream that Status describes, without its Origin. It
// reports false if it cannot: no batch of that stream has been applied since the host was restored.
func (h *Host) ListDevices(each func(*DeviceState)) bool {
	var state DeviceState
	return h.core.Shown() != nil && devices.List(h.core.Shown(), func(d *devices.DeviceState) {
		state.set(d)
		each(&state)
	})
}
