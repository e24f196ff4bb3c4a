package attest

import (
	"fmt"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
)

// Records is a run of a stream's records. It borrows from its batch.
type Records struct {
	// First is the number of the first.
	First uint64
	List  []decode.Record
	// Facts has an item for each of List.
	Facts []Facts
}

// Len returns the number of records.
func (r Records) Len() int { return len(r.List) }

// cutAfter returns the records up to that number, and the rest.
func (r Records) cutAfter(number uint64) (upTo, rest Records) {
	n := min(max(number+1, r.First)-r.First, uint64(r.Len()))
	return Records{r.First, r.List[:n], r.Facts[:n]}, Records{r.First + n, r.List[n:], r.Facts[n:]}
}

// Facts are what is known of a record besides its bytes.
type Facts struct {
	Content decode.Content
	// Aggregate is set for a sound record that has the form of boot_aggregate.
	Aggregate bool
	// bufferDigest is the position of its buffer among the messages of hash bufferSlot, or -1.
	bufferDigest int32
	bufferSlot   int8
	flaw         flaw
}

type flaw uint8

const (
	flawless flaw = iota
	wrongTemplateDigest
	wrongEventDigest
)

// DigestOK reports whether the record's digests match its data. A violation has none to check,
// and the PCR covers none of its fields.
func (f *Facts) DigestOK() bool { return f.flaw == flawless }

// reportRecords reports violations and false labels, and gives the records that are not dm events their rows.
func (v *Visit) reportRecords() {
	m, wanted := &v.engine.measurement, v.engine.config.Measurements
	if wanted {
		m.Origin = v.Origin()
	}
	for i := range v.Records.List {
		record, f, number := &v.Records.List[i], &v.Records.Facts[i], v.Records.First+uint64(i)
		switch {
		case record.Violation:
			v.reportViolation(i, number)
		case f.Content.DM:
			if f.Content.Relabelled && f.DigestOK() {
				v.reportRelabelled(record, number)
			}
			continue
		}
		if wanted {
			m.Record, m.PCR, m.Template, m.Content = number, record.PCR, record.Template, &f.Content
			m.Violation, m.DigestOK = record.Violation, f.DigestOK() && !record.Violation
			v.Out.Measurement(m)
		}
	}
}

func (v *Visit) reportViolation(i int, number uint64) {
	content := &v.Records.Facts[i].Content
	if content.DM && len(content.Buffer) > 0 {
		v.RaiseOnce(anomaly.Cause{
			Kind: anomaly.TemplateRelabelled, Record: number,
			Message: fmt.Sprintf("Record %d is a violation that holds a device-mapper event, which no kernel writes. The PCR does not cover a violation's fields, so the event is ignored. Investigate the host.", number),
		})
	} else if !v.isVoidAggregate(i) && !v.Raised(anomaly.Violation) {
		v.RaiseOnce(anomaly.Cause{
			Kind: anomaly.Violation, Record: number, AsOf: true, PCR: v.Records.List[i].PCR, Details: map[string]string{"name": string(content.Name)},
			Message: fmt.Sprintf("The kernel could not measure a file reliably, as it was open for writing (first at record %d, %.80q). That is common with logs and databases; later violations in this boot are not reported.",
				number, content.Name),
		})
	}
}

func (v *Visit) reportRelabelled(record *decode.Record, number uint64) {
	if v.Raised(anomaly.TemplateRelabelled) {
		return
	}
	v.RaiseOnce(anomaly.Cause{
		Kind: anomaly.TemplateRelabelled, Record: number, Details: map[string]string{"template": string(record.Template)},
		Message: fmt.Sprintf("Record %d holds a device-mapper event but is labelled %.40q, which would hide it from other tools. The event is applied all the same. Investigate the host.",
			number, record.Template),
	})
}
