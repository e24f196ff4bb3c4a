package attest

// An Appraiser says what one sort of record means. It keeps what it knows of a host in the
// Sections of that host or its streams, and reports through Visit.Raise.
//
// For each batch the engine calls Begin, Records with those that the batch's quote covers, Attested,
// Records with the rest, and End. A quote may also cover only records of earlier batches.
type Appraiser interface {
	Tag() Tag
	// Begin reports whether the appraiser has work for this host. If not, the batch costs it nothing more.
	Begin(v *Visit) bool
	// Records is given each new record once, in order. Those with a wrong digest are among them.
	Records(v *Visit, records Records)
	// Attested is called when a quote has been accepted.
	Attested(v *Visit, proof *Proof)
	End(v *Visit)
	// Lapsed is called, outside Begin and End, when a deadline of the host has passed.
	Lapsed(v *Visit, lapse Lapse)
	// Review is called, outside Begin and End, when the policy or the host's labels may have changed.
	// The visit's stream is the proven one.
	Review(v *Visit)
	// Progress is asked at the end of every visit to a host with a proven stream, which the visit then has.
	Progress(v *Visit) Progress
}

// Progress is how far an appraiser has judged a host's attested state under the present policy.
type Progress uint8

const (
	// NotApplicable means that no rule of the appraiser selects the host.
	NotApplicable Progress = iota
	// Waiting means that some rule has yet to be judged, so the host is not trusted.
	Waiting
	// Judged means that every breach has been raised.
	Judged
)

// A Lapse is a deadline that has passed.
type Lapse uint8

const (
	// QuoteOverdue means that records have waited too long for a quote.
	QuoteOverdue Lapse = iota
	// FellSilent means that the host has stopped sending.
	FellSilent
)

// A Gatherer is an Appraiser that holds work back until the end of a round.
type Gatherer interface {
	EndRound(out Output)
	// AbandonRound drops what a round that panicked has left behind.
	AbandonRound()
}

// Appraise gives the batch's new records to the appraisers. The proof is nil if no quote was accepted.
func (v *Visit) Appraise(proof *Proof) {
	v.reportRecords()
	covered, rest := v.Records, Records{}
	if proof != nil {
		covered, rest = v.Records.cutAfter(proof.Records)
	}
	v.eachAppraiser(func(a Appraiser) {
		if !a.Begin(v) {
			return
		}
		if covered.Len() > 0 {
			a.Records(v, covered)
		}
		if proof != nil {
			a.Attested(v, proof)
		}
		if rest.Len() > 0 {
			a.Records(v, rest)
		}
		a.End(v)
	})
	v.reportAggregate()
}

// eachAppraiser calls each in turn, so that what it raises is known to be its own.
func (v *Visit) eachAppraiser(call func(Appraiser)) {
	for _, a := range v.engine.appraisers {
		v.appraiser = a.Tag()
		call(a)
	}
	v.appraiser = 0
}

func (v *Visit) lapsed(lapse Lapse) {
	v.eachAppraiser(func(a Appraiser) { a.Lapsed(v, lapse) })
}
