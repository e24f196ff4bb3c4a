package policy

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// Evidence of more rows or devices than this is not kept.
const maxKeptRows = 128

// evidence is what a finding rests on, in a form that another policy can judge. Checkpoints store it.
type evidence struct {
	Event *keptEvent `json:"event,omitempty"`
	// Devices has the finding's own first, and then those beneath it.
	Devices []keptDevice `json:"devices,omitempty"`
}

type keptEvent struct {
	Kind       uint8               `json:"kind"`
	From       device.Identity     `json:"from"`
	To         device.Identity     `json:"to,omitzero"`
	Others     []device.Identity   `json:"others,omitempty"`
	Numbers    [4]uint32           `json:"numbers"`
	Flags      [7]bool             `json:"flags"`
	Lost       device.Protections  `json:"lost,omitempty"`
	Rows       []device.TargetView `json:"rows,omitempty"`
	ActiveRows []device.TargetView `json:"active_rows,omitempty"`
}

type keptDevice struct {
	device.View
	Others  []device.Identity `json:"others,omitempty"`
	Foreign int               `json:"foreign,omitempty"`
}

func (e *evidence) encode() []byte {
	data, _ := json.Marshal(e) // It holds only text and numbers.
	return data
}

// Keep returns the event as evidence for Again, or nil if it is too large.
func (e *Event) Keep() []byte {
	if len(e.DM.Targets)+len(e.Active)+len(e.Others) > maxKeptRows {
		return nil
	}
	m := &e.DM.Device
	return (&evidence{Event: &keptEvent{
		Kind: uint8(e.DM.Kind), From: device.Identity{Name: e.Name, UUID: e.UUID}, To: device.Identity{Name: e.DM.NewName, UUID: e.DM.NewUUID},
		Others: e.Others, Numbers: [...]uint32{m.Major, m.Minor, m.MinorCount, m.NumTargets}, Lost: e.Lost,
		Flags: [...]bool{m.Numbered, e.Known, e.Reload, e.Incomplete, e.Recreated, e.StillRests, e.OnlyOthers},
		Rows:  device.ViewTargets(e.DM.Targets), ActiveRows: device.ViewTargets(e.Active),
	}}).encode()
}

func (k *keptEvent) event() *Event {
	return &Event{
		DM: &decode.Event{
			Kind: decode.Kind(k.Kind), NewName: k.To.Name, NewUUID: k.To.UUID, Targets: rowsOf(&device.TableView{Targets: k.Rows}),
			Device: decode.Metadata{Major: k.Numbers[0], Minor: k.Numbers[1], MinorCount: k.Numbers[2], NumTargets: k.Numbers[3], Numbered: k.Flags[0]},
		},
		Name: k.From.Name, UUID: k.From.UUID, Others: k.Others, Lost: k.Lost, Active: rowsOf(&device.TableView{Targets: k.ActiveRows}),
		Known: k.Flags[1], Reload: k.Flags[2], Incomplete: k.Flags[3], Recreated: k.Flags[4], StillRests: k.Flags[5], OnlyOthers: k.Flags[6],
	}
}

// A Keeper makes evidence of the findings that State and Recheck give for one set of devices.
type Keeper struct{ stacks *stacks }

// NewKeeper returns a Keeper for those devices.
func NewKeeper(devices []device.View) Keeper { return Keeper{newStacks(devices)} }

// Keep returns a finding's device and those beneath it as evidence for Again, or nil if they are too large.
func (k Keeper) Keep(f *Finding) []byte {
	if f.about == nil {
		return nil
	}
	var kept evidence
	stack, rows := []*device.View{f.about}, 0
	for i := 0; i < len(stack); i++ {
		d := stack[i]
		for _, t := range append(tablesAtNumber(d), d.Inactive) {
			if t == nil {
				continue
			}
			if rows += 1 + len(t.Targets); rows+len(stack) > maxKeptRows {
				return nil
			}
			stack = k.appendLower(stack, t)
		}
		kept.Devices = append(kept.Devices, keptDevice{*d, d.Others, d.Foreign})
		kept.Devices[i].Record = 0
	}
	return kept.encode()
}

func (k Keeper) appendLower(stack []*device.View, t *device.TableView) []*device.View {
	for i := range t.Targets {
		for _, number := range t.Targets[i].DataDevices {
			for _, lower := range k.stacks.byNumber[number] {
				if len(stack) <= maxKeptRows && !slices.Contains(stack, lower) {
					stack = append(stack, lower)
				}
			}
		}
	}
	return stack
}

// Again judges kept evidence under this policy. It reports false if there is none that it can read.
func (j *Judge) Again(kept []byte) (findings []Finding, ok bool) {
	var e evidence
	switch {
	case json.Unmarshal(kept, &e) != nil:
		return nil, false
	case e.Event != nil:
		return j.Event(e.Event.event(), nil), true
	case len(e.Devices) == 0:
		return nil, false
	}
	devices := make([]device.View, len(e.Devices))
	for i, d := range e.Devices {
		devices[i], devices[i].Others, devices[i].Foreign = d.View, d.Others, min(max(d.Foreign, 0), len(d.Candidates))
	}
	findings, _ = j.State(devices, Settled, j.Recheck(devices[:1], nil))
	return slices.DeleteFunc(findings, func(f Finding) bool { return f.about != &devices[0] }), true
}

// Stands reports whether the log still shows the cause of a finding that an event or Recheck gave.
// The devices are those that may have the finding's name.
func (j *Judge) Stands(f *Finding, devices []*device.View) bool {
	if f.Wanted == wantedNo("remove") {
		return !slices.ContainsFunc(devices, func(d *device.View) bool { return d.Present })
	}
	return slices.ContainsFunc(devices, func(d *device.View) bool { return d.Present && j.standsFor(f, d) })
}

func (j *Judge) standsFor(f *Finding, d *device.View) bool {
	switch {
	case slices.Contains([]string{wantedNo("reload"), wantedNo("rename"), wantedNo("clear")}, f.Wanted):
		return true
	case strings.HasPrefix(f.Wanted, wantedStay) || f.Wanted == wantedUnderRule:
		return string(identityOf(d).name) != f.Device
	case f.Kind == kindProtectionRemoved:
		return slices.ContainsFunc([]*device.TableView{d.Active, d.Inactive}, func(t *device.TableView) bool {
			return t != nil && lacksAny(t, strings.Split(f.Wanted, " and "))
		})
	}
	logged := *d
	logged.Certain, logged.Candidates, logged.Foreign = true, nil, 0
	if string(identityOf(d).name) != f.Device {
		logged.Name, logged.NameHex = f.Device, fmt.Sprintf("%x", f.Device)
	}
	return slices.ContainsFunc(j.Recheck([]device.View{logged}, nil), func(now Finding) bool { return now.Kind == f.Kind && now.Rule == f.Rule })
}

func lacksAny(t *device.TableView, types []string) bool {
	return slices.ContainsFunc(t.Targets, func(row device.TargetView) bool { return !slices.Contains(types, row.Type) })
}
