package files

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/digestlist"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// What one rule may say of one class in one log.
const (
	maxAlerts = 10
	maxRows   = 1000
)

// maxShownName is the kernel's longest path. Only an invented record has a longer name.
const maxShownName = 4096

// Output is an attest.Output that takes this appraiser's rows.
type Output interface {
	FileFailure(*Failure)
}

// Failure is described at verify.FileFailure.
type Failure struct {
	attest.Origin
	Record                  uint64
	PCR                     uint32
	Rule                    string
	Kind, Reason            string
	Name, Algorithm, Digest []byte
	Cleared                 bool
}

// writeRow gives a failure its row. Without a reason, the row clears an earlier one.
func writeRow(v *attest.Visit, rule string, c class, f *failure, why reason) {
	if out, ok := v.Out.(Output); ok && c != classUnchecked {
		out.FileFailure(&Failure{
			Origin: v.Origin(), Record: f.record, PCR: f.pcr, Rule: rule, Kind: classes[c].kind.String(), Reason: string(why),
			Name: f.shownName(), Algorithm: f.Algorithm, Digest: f.Digest, Cleared: why == "",
		})
	}
}

func (s *subject) shownName() []byte { return s.name[:min(len(s.name), maxShownName)] }

func (s *subject) algorithm() string {
	if s.Verity {
		return "verity:" + string(s.Algorithm)
	}
	return string(s.Algorithm)
}

// cause words a failure. number counts the rule's failures of this class, this one included.
func (r *rule) cause(o outcome, f *failure, why reason, number uint64) anomaly.Cause {
	digest := f.algorithm() + ":" + hex.EncodeToString(f.Digest)
	c := anomaly.Cause{
		Kind: classes[o.class()].kind, Severity: r.severity(o), Record: f.record, PCR: f.pcr, InPCR: true, Rule: r.Name, Which: r.Name + " " + digest,
		Evidence: fmt.Sprintf("%q %q", digest, f.shownName()),
		Message:  r.describe(o, f, why),
		Details: map[string]string{
			"rule": r.Name, "reason": string(why), "name": string(f.shownName()), "digest": digest, "found": digest, "count": strconv.FormatUint(number, 10),
		},
	}
	if limit := o.alerts(); number == limit {
		c.Message += " More like this in this boot raise no alert."
	} else if number > limit {
		c.Message += fmt.Sprintf(" That makes %d such records in this boot.", number)
	}
	return c
}

func (r *rule) severity(o outcome) anomaly.Severity {
	switch o {
	case passedBlind:
		return anomaly.Warning
	case isDenied:
		return cmp.Or(anomaly.Severity(r.Severity), anomaly.Critical)
	}
	return cmp.Or(anomaly.Severity(r.Severity), anomaly.High)
}

// alerts returns how many failures of a class raise an alert each.
func (o outcome) alerts() uint64 {
	if o.class() == classUnchecked {
		return 1
	}
	return maxAlerts
}

func (r *rule) describe(o outcome, f *failure, why reason) string {
	const otherwise = "If it was shipped, add it to a list; if not, investigate the host."
	what := "File"
	if f.buffer != nil {
		what = "Buffer"
	}
	what = fmt.Sprintf("%s %.200q", what, f.name)
	say := func(problem, advice string) string {
		return fmt.Sprintf("%s %s rule %q. %s", what, problem, r.Name, advice)
	}
	switch why {
	case denied:
		return say("is on a deny list of", "Remove it, and reboot the host.")
	case digestDiffers:
		return say("has a digest other than those listed for its path by", "If it was updated, list the new digest beside the old; if not, investigate the host.")
	case pathDiffers:
		return say("has a digest that is listed only under another path by", "List this path too, or give the rule match: digest.")
	case algorithmNotListed:
		lists, sort := r.listsFor(&f.subject), "list"
		if o == passedBlind {
			lists, sort = r.deny, "deny list"
		}
		return say(fmt.Sprintf("was measured with %.40q, which is in no %s of", f.algorithm(), sort),
			fmt.Sprintf("The lists have %s. Add digests of that algorithm: the kernel measures a signed file with its signature's.", strings.Join(algorithms(lists), " and ")))
	case unsigned:
		return say("has no IMA signature in the log, and needs one for", "Sign it or list it; only a template such as ima-sig logs signatures.")
	case unknownKey:
		return say(fmt.Sprintf("is signed by key %08x, which is not among the keys of", f.KeyID()), "If that key is yours, add it; if not, investigate the host.")
	case badSignature:
		return say("has a signature that is not valid under", "It was changed after it was signed: investigate the host.")
	case violation:
		return say("was open for writing when it was used, so its content is unknown to",
			"Nothing proves a violation's name, so exclude does not apply. Keep such files out of the IMA policy, or give the rule violations: allow.")
	case noDigest:
		return say("is logged without a digest, so it cannot pass", "Use an IMA template that has one.")
	case bareDMEvent:
		return fmt.Sprintf("Record %d is named %.80q but has no payload, so rule %q cannot tell it from a file of that name. Put template=ima-buf in the IMA policy's device-mapper rule; if it is there, investigate the host.",
			f.record, f.name, r.Name)
	}
	if f.kind == kindFile && string(f.name) == aggregateName {
		return say("differs from the log's first record, so it counts as a file for", "If the host ran kexec, list its digest under that name; if not, investigate the host.")
	}
	return say("is in no list of", otherwise)
}

// report counts a failure, and gives it a row and an alert while there is room for them.
func (t *tally) report(v *attest.Visit, r *rule, o outcome, f *failure, q *digestlist.Query) {
	c := o.class()
	fs := &t.failures[c]
	kept, untold := fs.add(f, c), &fs.untold[0]
	if f.pcr != pcr.IMA {
		untold = &fs.untold[1]
	}
	hasRow := fs.count <= maxRows || kept
	speaks := *untold == nil || r.severity(o).Compare((*untold).Severity) > 0
	if !hasRow && !speaks {
		return
	}
	why := r.explain(o, &f.subject, q, t.learnt)
	if hasRow {
		writeRow(v, r.Name, c, f, why)
	}
	if fs.count <= o.alerts() {
		v.Raise(r.cause(o, f, why, fs.count))
	} else if speaks {
		*untold = new(r.cause(o, f, why, fs.count))
	}
}

// raiseUntold adds the failures that had no alert to their finding, so that a waiver does not cover them unseen.
func (t *tally) raiseUntold(v *attest.Visit) {
	for i := range t.failures {
		fs := &t.failures[i]
		for _, c := range fs.untold {
			if c != nil {
				c.Quiet, c.Evidence = true, fmt.Sprint(c.Evidence, fs.count, fs.rest)
				v.Raise(*c)
			}
		}
		clear(fs.untold[:])
	}
}
