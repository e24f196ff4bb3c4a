package rows

import (
	"slices"
	"time"

	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/sink/internal/jsonvalue"
	"github.com/imaflow/imaflow/verify"
)

// Verdicts is the next insert into verdict_rows.
type Verdicts struct {
	column.Block
	host, reason, bootID             column.String
	version, digest, basis           column.UInt64
	unpinned, validUntil             column.Time
	withdrawn                        column.Bool
	verdict, keySource               column.Dictionary
	checked, labelNames, labelValues texts
	sorted                           []string

	unresolved         column.Array
	fields             column.Tuple
	id, severity, json column.String
	waivedUntil        column.Time
}

// NewVerdicts returns an empty block.
func NewVerdicts() *Verdicts {
	c := &Verdicts{Block: column.Block{Table: "verdict_rows"}}
	for _, list := range []*texts{&c.checked, &c.labelNames, &c.labelValues} {
		list.Items = &list.items
	}
	c.fields.Add("id", &c.id)
	c.fields.Add("severity", &c.severity)
	c.fields.Add("waived_until", &c.waivedUntil)
	c.fields.Add("json", &c.json)
	c.unresolved.Items = &c.fields
	c.Add("host", &c.host)
	c.Add("version", &c.version)
	c.Add("digest", &c.digest)
	c.Add("basis", &c.basis)
	c.Add("unpinned", &c.unpinned)
	c.Add("withdrawn", &c.withdrawn)
	c.Add("verdict", &c.verdict)
	c.Add("valid_until", &c.validUntil)
	c.Add("reason", &c.reason)
	c.Add("boot_id", &c.bootID)
	c.Add("key_source", &c.keySource)
	c.Add("checked", &c.checked)
	c.Add("label_names", &c.labelNames)
	c.Add("label_values", &c.labelValues)
	c.Add("unresolved", &c.unresolved)
	return c
}

// Append adds a row.
func (c *Verdicts) Append(v *verify.Verdict, version, digest uint64) {
	c.host.AppendString(v.Host)
	c.version.Append(version)
	c.digest.Append(digest)
	c.basis.Append(v.Basis)
	c.unpinned.Append(v.Unpinned)
	c.withdrawn.Append(v.Withdrawn())
	c.verdict.AppendString(string(v.Verdict))
	c.validUntil.Append(v.ValidUntil)
	c.reason.AppendString(v.Reason)
	c.bootID.AppendString(v.BootID)
	c.keySource.AppendString(v.KeySource)
	c.checked.append(v.Checked)
	names := c.sorted[:0]
	for name := range v.Labels {
		names = append(names, name)
	}
	slices.Sort(names)
	c.sorted = names
	c.labelNames.append(names)
	for i, name := range names {
		names[i] = v.Labels[name]
	}
	c.labelValues.append(names)
	for i := range v.Findings {
		f := &v.Findings[i]
		c.id.AppendString(f.ID)
		c.severity.AppendString(string(f.Severity))
		var until time.Time
		if f.State == verify.FindingWaived {
			until = f.Waiver.Until
		}
		c.waivedUntil.Append(until)
		c.json.Append(findingJSON(f))
	}
	c.unresolved.EndRow(c.id.Rows())
}

func findingJSON(f *verify.Finding) []byte {
	text, err := jsonvalue.Marshal(f)
	if err != nil {
		panic(err) // It holds only strings and times in range.
	}
	return text
}

// ResolvedFindings is the next insert into resolved_finding_rows.
type ResolvedFindings struct {
	column.Block
	host, id, json column.String
	opened         column.Time
	version        column.UInt64
}

// NewResolvedFindings returns an empty block.
func NewResolvedFindings() *ResolvedFindings {
	c := &ResolvedFindings{Block: column.Block{Table: "resolved_finding_rows"}}
	c.Add("host", &c.host)
	c.Add("id", &c.id)
	c.Add("opened", &c.opened)
	c.Add("version", &c.version)
	c.Add("json", &c.json)
	return c
}

// Append adds a row.
func (c *ResolvedFindings) Append(f *verify.Finding) {
	c.host.AppendString(f.Host)
	c.id.AppendString(f.ID)
	c.opened.Append(f.Opened)
	c.version.Append(f.Version)
	c.json.Append(findingJSON(f))
}

// A VerdictSummary is what the history keeps of a verdict.
type VerdictSummary struct {
	Verdict        verify.Trust
	Reason, BootID string
	Worst          verify.Severity
	Open           uint32
	Retired        bool
}

// Summarize returns a verdict's summary.
func Summarize(v *verify.Verdict) VerdictSummary {
	s := VerdictSummary{Verdict: v.Verdict, Reason: v.Reason, BootID: v.BootID, Retired: v.Retired}
	for i := range v.Findings {
		if f := &v.Findings[i]; f.State == verify.FindingOpen {
			if s.Open++; f.Severity.AtLeast(s.Worst) {
				s.Worst = f.Severity
			}
		}
	}
	return s
}

// VerdictChanges is the next insert into verdict_change_rows.
type VerdictChanges struct {
	column.Block
	host, reason, bootID column.String
	time                 column.Time
	version              column.UInt64
	verdict, worst       column.Dictionary
	open                 column.UInt32
	retired              column.Bool
}

// NewVerdictChanges returns an empty block.
func NewVerdictChanges() *VerdictChanges {
	c := &VerdictChanges{Block: column.Block{Table: "verdict_change_rows"}}
	c.Add("host", &c.host)
	c.Add("time", &c.time)
	c.Add("version", &c.version)
	c.Add("verdict", &c.verdict)
	c.Add("reason", &c.reason)
	c.Add("boot_id", &c.bootID)
	c.Add("worst_severity", &c.worst)
	c.Add("open_findings", &c.open)
	c.Add("retired", &c.retired)
	return c
}

// Append adds a row.
func (c *VerdictChanges) Append(host string, version uint64, at time.Time, s *VerdictSummary) {
	c.host.AppendString(host)
	c.time.Append(at)
	c.version.Append(version)
	c.verdict.AppendString(string(s.Verdict))
	c.reason.AppendString(s.Reason)
	c.bootID.AppendString(s.BootID)
	c.worst.AppendString(string(s.Worst))
	c.open.Append(s.Open)
	c.retired.Append(s.Retired)
}
