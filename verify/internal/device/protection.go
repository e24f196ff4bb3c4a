package device

// Protections is a set of the targets that guard a device's data.
type Protections uint8

// The protections.
const (
	Crypt Protections = 1 << iota
	Verity
	Integrity
)

// ProtectionOf returns what a target of that name gives.
func ProtectionOf(targetName []byte) Protections {
	switch string(targetName) {
	case "crypt":
		return Crypt
	case "verity":
		return Verity
	case "integrity":
		return Integrity
	default:
		return 0
	}
}
