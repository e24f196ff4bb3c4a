package device

// Searches are paid for in bytes hashed. Each byte of the log earns some, up to a reserve, so
// that no log costs more than a fixed multiple of its size.
const (
	workPerByte    = 64
	workReserve    = 64 << 20
	deviceScanCost = 16
	pieceScanCost  = 128
	rowCost        = 128
	identityCost   = 128
	// viewCost is for describing each byte that a tracker holds.
	viewCost = 8
	// guessCost is for renaming and judging a device that a rename may be about.
	guessCost = 4096
)

// A budget is the work done on searches, less what the log's size has paid for.
type budget struct{ spent int }

func (b *budget) earn(logged int) { b.spent = max(0, b.spent-workPerByte*logged) }

func (b *budget) afford(work int) bool {
	if b.spent+work > workReserve {
		return false
	}
	b.spent += work
	return true
}
