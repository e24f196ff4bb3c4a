package policy

import "github.com/imaflow/imaflow/decode"

// Status applies to a device's present rows only the built-in rules about what can change while a
// table is live. No other rule may be satisfied or broken by rows that are not measured.
func (j *Judge) Status(name, uuid []byte, rows []decode.Target, dst []Finding) []Finding {
	for i := range j.builtins {
		if b := &j.builtins[i]; b.check.atUpdate {
			dst = b.report(b.worst(rows), identity{name, uuid}, dst)
		}
	}
	return dst
}
