package anomaly

import (
	"math"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Allowance is how many anomalies of one kind and severity a host may raise in a budgetPeriod.
const (
	Allowance    = 1000
	budgetPeriod = time.Hour
)

// A Budget counts a host's anomalies by kind and severity, so that a flood of one hides no other.
type Budget struct {
	period   int64
	accounts []account
}

type account struct {
	id   uint8
	used uint16
}

// Spend returns how many anomalies like this one the host may still raise, this one included.
func (b *Budget) Spend(k Kind, severity Severity, now time.Time) int {
	if period := now.UnixMilli() / budgetPeriod.Milliseconds(); period > b.period {
		b.period, b.accounts = period, b.accounts[:0]
	}
	id := uint8(k)<<2 | uint8(severity.rank())
	at := slices.IndexFunc(b.accounts, func(a account) bool { return a.id == id })
	if at < 0 {
		at, b.accounts = len(b.accounts), append(b.accounts, account{id: id})
	}
	left := Allowance - int(b.accounts[at].used)
	if left > 0 {
		b.accounts[at].used++
	}
	return left
}

// Encode writes the budget.
func (b *Budget) Encode(w *wire.Writer) {
	w.Int(b.period)
	w.Count(len(b.accounts))
	for _, a := range b.accounts {
		w.Uint(uint64(a.id))
		w.Uint(uint64(a.used))
	}
}

// Decode reads what Encode wrote.
func (b *Budget) Decode(r *wire.Reader) {
	b.period = r.Int()
	for range r.Count(math.MaxUint8 + 1) {
		b.accounts = append(b.accounts, account{id: uint8(r.Uint()), used: uint16(r.Uint())})
	}
}
