package measure

import (
	"io"
	"os"

	"github.com/imaflow/imaflow/verify"
)

// AllowlistPolicy holds every host to the list in the file AllowlistName.
const (
	AllowlistName   = "image.sha256sum"
	AllowlistPolicy = "version: 1\nfiles: [{name: image, allow: " + AllowlistName + "}]\n"
)

// policyFor is nil, for the built-in rules, unless files are to be judged.
func policyFor(allowlist string) (*verify.Policy, error) {
	if allowlist == "" {
		return nil, nil
	}
	return verify.ParsePolicyFiles([]byte(AllowlistPolicy), func(string) (io.ReadCloser, error) {
		return os.Open(allowlist)
	})
}
