package native

import "github.com/ClickHouse/ch-go/proto"

// Codes of the server's errors for which ch-go has no name.
const (
	CodeSettingConstraint proto.Error = 452
	CodeAccessDenied      proto.Error = 497
)
