package livestatus

import (
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Tag implements attest.Appraiser.
func (*reviewer) Tag() attest.Tag { return appraise.Live }

// Review implements attest.Appraiser. The next report is judged under the new policy.
func (*reviewer) Review(*attest.Visit) {}

// Progress implements attest.Appraiser. A report is optional, and never a reason for trust.
func (*reviewer) Progress(*attest.Visit) attest.Progress { return attest.NotApplicable }
