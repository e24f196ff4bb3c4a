package devices

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// applyBriefLife is a short cut for the event just read, which is records.List[at], and the next
// two, if they are the whole life of a new device. On a host that churns, most are.
func (f *follower) applyBriefLife(v *attest.Visit, records *attest.Records, at int) bool {
	event, life := &f.event, &f.life
	if !event.TableHash.Set || !event.DigestOK || at+2 >= records.Len() || f.noShortCut ||
		string(records.Facts[at+2].Content.Name) != "dm_device_remove" || !isSoundEvent(records, at+2, event.PCR) ||
		string(records.Facts[at+1].Content.Name) != "dm_device_resume" || !isSoundEvent(records, at+1, event.PCR) {
		return false
	}
	life.ResumePayload, life.RemovePayload = records.Facts[at+1].Content.Buffer, records.Facts[at+2].Content.Buffer
	t := f.enterTracker(v.Host)
	applied := t != nil && t.ApplyBriefLife(&f.workspace, &f.input, life, &f.outcome)
	if f.leaveTracker(); !applied {
		return false
	}
	f.events.judgeEvent(t)

	f.outcome.Known = true
	f.continueBriefLife(t, records, at+1, &life.Resume)
	f.outcome.Evicted = life.Evicted
	f.continueBriefLife(t, records, at+2, &life.Remove)
	return true
}

func isSoundEvent(records *attest.Records, at int, pcr uint32) bool {
	record, facts := &records.List[at], &records.Facts[at]
	return facts.Content.DM && facts.DigestOK() && !record.Violation && record.PCR == pcr
}

func (f *follower) continueBriefLife(t *tracker, records *attest.Records, at int, dm *decode.Event) {
	f.reportEvent(records, at, dm)
	f.state.changed(f.event.Record)
	if f.events.judge.ReadsEveryEvent() {
		f.events.judgeEvent(t)
	} else {
		f.events.reportEviction(f.outcome.Evicted)
	}
}
