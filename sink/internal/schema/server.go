package schema

import "fmt"

// The oldest ClickHouse that all of the SQL is tested on.
const OldestMajor, OldestMinor = 24, 8

// CheckServer refuses a version, as version() gives it, that is older than the oldest supported.
func CheckServer(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return fmt.Errorf("read the server's version %q: %w", version, err)
	}
	if major < OldestMajor || major == OldestMajor && minor < OldestMinor {
		return fmt.Errorf("%w: the server is version %s, and imaflow needs %d.%d or later; nothing was changed: upgrade ClickHouse",
			ErrIncompatible, version, OldestMajor, OldestMinor)
	}
	return nil
}
