package policy

import (
	"strings"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// protectionNames is in the order of device.Protections' bits.
var protectionNames = []string{"crypt", "verity", "integrity"}

func protectionsIn(rows []decode.Target) (all device.Protections) {
	for i := range rows {
		all |= device.ProtectionOf(rows[i].Name)
	}
	return all
}

func joinProtections(p device.Protections, separator string) string {
	var names []string
	for i, name := range protectionNames {
		if p&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, separator)
}

// Event is a dm record together with what the device's history adds to it.
type Event struct {
	// DM is a piece of a load, or a resume, clear, rename, remove or update.
	DM *decode.Event
	// Name and UUID are the device's real identity before the event: the log's can be stale.
	Name, UUID []byte
	// Known means that a load was seen for the device before.
	Known bool
	// Reload marks the first piece of a load, or the resume of a table whose load was dropped,
	// on a device that already has a table.
	Reload bool
	// Lost is what the active table had and the table now whole or now live lacks.
	Lost device.Protections
	// Recreated means that the device had them only before a removal, and StillRests that it has them beneath it.
	Recreated, StillRests bool
	// Incomplete means that the table resumed, or a table of the device renamed, is unknown or
	// has targets that were not logged.
	Incomplete bool
	// Active holds the rows of every table that the device may have or resume, on a rename and on
	// a resume that may follow an unseen one.
	Active []decode.Target
	// Others are the identities that the device can take with no record.
	Others []device.Identity
	// OnlyOthers means that nothing was logged of the device, so it is judged only under those.
	OnlyOthers bool
}

type identity struct{ name, uuid []byte }

func (e *Event) before() identity { return identity{e.Name, e.UUID} }

// after is the identity that a rename gives. A uuid can be set but never emptied.
func (e *Event) after() identity {
	id := e.before()
	if len(e.DM.NewName) > 0 {
		id.name = e.DM.NewName
	}
	if len(e.DM.NewUUID) > 0 {
		id.uuid = e.DM.NewUUID
	}
	return id
}

// Judge holds the rules for one host. It keeps no state, so hosts and goroutines share it.
type Judge struct {
	builtins    []builtin
	rules       []*rule
	keylime     *keylimePolicy
	learner     *Learner
	stateRules  bool
	fingerprint uint64
}

// Fingerprint differs between the rules of policies whose text differs, and between those that
// different labels select. It is zero for Default.
func (j *Judge) Fingerprint() uint64 { return j.fingerprint }

// HasOwnRules reports whether any rule besides the built-in ones applies.
func (j *Judge) HasOwnRules() bool { return len(j.rules) > 0 || j.keylime != nil }

// Event appends at most one finding a rule. It allocates only for what it finds.
func (j *Judge) Event(e *Event, dst []Finding) []Finding {
	first := len(dst)
	if !e.OnlyOthers {
		dst = j.underOwnName(e, dst)
	}
	if len(e.Others) > 0 {
		dst = j.underOtherNames(e, dst)
	}
	if j.learner != nil {
		j.learner.observe(e, dst[first:])
	}
	return dst
}

func (j *Judge) underOwnName(e *Event, dst []Finding) []Finding {
	if len(e.DM.Targets) > 0 || e.Lost != 0 || e.DM.Kind == decode.Rename {
		for i := range j.builtins {
			dst = j.builtins[i].event(e, dst)
		}
	}
	for _, r := range j.rules {
		dst = r.event(e, dst)
	}
	if j.keylime != nil {
		dst = j.keylime.event(e, dst)
	}
	return dst
}
