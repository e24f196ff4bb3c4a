package boots

import (
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/cmdline"
)

// fromCmdline marks each target that the command line gives, since the kernel has not logged it.
var fromCmdline = decode.Attr{Key: []byte("source"), Value: []byte("cmdline")}

// creating returns the proven command line if it has the kernel create devices.
func creating(b boot.Binding) shared {
	if !b.ProvesCmdline() || cmdline.Created(b.Cmdline) == nil {
		return shared{}
	}
	return share([]byte(b.Cmdline))
}

// earlyDevices holds those of the command line that was last asked about.
type earlyDevices struct {
	cmdline shared
	devices []cmdline.Device
}

func (e *earlyDevices) table(text shared, name string, sectors uint64) []decode.Target {
	if text != e.cmdline {
		e.cmdline, e.devices = text, cmdline.Created(text.text())
		for _, d := range e.devices {
			for i := range d.Targets {
				d.Targets[i].Attrs = append(d.Targets[i].Attrs, fromCmdline)
			}
		}
	}
	at := slices.IndexFunc(e.devices, func(d cmdline.Device) bool { return d.Name == name })
	if at < 0 {
		return nil
	}
	targets := e.devices[at].Targets
	if last := &targets[len(targets)-1]; last.Begin+last.Len != sectors {
		return nil
	}
	return targets
}

// EarlyTable returns the table that the stream's proven command line gives a device of that name and size, or nil.
func (a *Appraiser) EarlyTable(s *attest.Stream, name string, sectors uint64) []decode.Target {
	if st := stateOf(s); st != nil {
		return a.early.table(st.creating, name, sectors)
	}
	return nil
}

// EarlyTable is that of an Appraiser. Until a quote is compared, it takes the firmware log as it stands.
func (a *WholeLogAppraiser) EarlyTable(_ *attest.Stream, name string, sectors uint64) []decode.Target {
	return a.early.table(a.creating, name, sectors)
}
