package sink

import (
	"time"

	"github.com/imaflow/imaflow/sink/internal/rows"
	"github.com/imaflow/imaflow/verify"
)

// A VerdictMemo remembers what was last written of one host's verdict. Its zero value knows nothing.
type VerdictMemo struct {
	digest     uint64
	summary    rows.VerdictSummary
	validUntil int64
}

// RecallVerdict returns the memo for a restored host that has this verdict. The history then goes on
// from there, but the verdict is written once more, in case it never was.
func RecallVerdict(v *verify.Verdict) VerdictMemo {
	return VerdictMemo{summary: rows.Summarize(v), validUntil: v.ValidUntil.UnixMilli()}
}

// Rewrite has the next checkpoint write the verdict even if it has not changed.
func (m *VerdictMemo) Rewrite() { m.digest = 0 }

var _ verify.FindingObserver = (*columnBuffer)(nil)

func (b *columnBuffer) Finding(f *verify.Finding) {
	if f.State == verify.FindingResolved {
		b.resolved.Append(f)
	}
}

// addVerdict returns the verdict's digest, for the host's row.
func (b *columnBuffer) addVerdict(v *verify.Verdict, version uint64, memo *VerdictMemo, now time.Time) uint64 {
	digest := v.Digest()
	if digest != memo.digest {
		b.verdicts.Append(v, version, digest)
	}
	if lapse := time.UnixMilli(memo.validUntil); memo.summary.Verdict == verify.Trusted && lapse.Before(now) {
		expired := verify.Verdict{Verdict: verify.Trusted}.At(now)
		memo.summary.Verdict, memo.summary.Reason = expired.Verdict, expired.Reason
		b.changes.Append(v.Host, version, lapse, &memo.summary)
	}
	shown := v.At(now)
	summary := rows.Summarize(&shown)
	if summary != memo.summary && !v.Stranger {
		b.changes.Append(v.Host, version, now, &summary)
	}
	*memo = VerdictMemo{digest, summary, v.ValidUntil.UnixMilli()}
	return digest
}
