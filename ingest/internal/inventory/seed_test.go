package inventory

import "flag"

// A fixed seed makes a failure repeat. -rapid.seed overrides it.
func init() {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
}
