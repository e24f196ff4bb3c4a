package verify

import (
	"time"

	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Config sets how an Engine judges hosts. The zero value applies the built-in rules and no deadlines.
type Config struct {
	Policy *Policy
	// DuplicatesLogged declares kernels built with CONFIG_IMA_DISABLE_HTABLE.
	DuplicatesLogged bool
	// Measurements reports the records that are not dm events, too.
	Measurements bool
	// TrustOnFirstUse pins the first key that a host with no enrolled key offers and signs with.
	TrustOnFirstUse bool
	// RequireEKCertificate lets a host enrol only by an endorsement key that is certified.
	RequireEKCertificate bool
	// RequireFresh lets only quotes over a recent beacon attest.
	RequireFresh bool
	// MaxBeaconAge is how much older than its message a beacon may be. Zero means five minutes.
	MaxBeaconAge time.Duration
	// AttestWithin is how long a record may wait for a quote before the host is unattested.
	AttestWithin time.Duration
	// SilentAfter is how long a host may send nothing new before it is silent.
	SilentAfter time.Duration
	// VerdictTTL is how long a fresh quote lets a host be trusted. Zero means five minutes.
	VerdictTTL time.Duration
	// TrustPlainNonces takes a new quote over any nonce for fresh, as of its message's time.
	TrustPlainNonces bool
}

func (c *Config) forCore() attest.Config {
	return attest.Config{
		Measurements: c.Measurements, TrustOnFirstUse: c.TrustOnFirstUse, RequireFresh: c.RequireFresh,
		MaxBeaconAge: c.MaxBeaconAge, AttestWithin: c.AttestWithin, SilentAfter: c.SilentAfter,
		VerdictTTL: c.VerdictTTL, TrustPlainNonces: c.TrustPlainNonces, RequireEKCertificate: c.RequireEKCertificate,
	}
}

// Position is where a message lies in its transport, so that one delivered again is known.
type Position struct {
	Partition int32
	Offset    int64
}

// Batch is one message from a host.
type Batch struct {
	Host   *Host
	BootID string
	// FirstRecord is the number of the first record, or of the next one if there are none.
	FirstRecord uint64
	// Records holds whole records, uncompressed.
	Records []byte
	// Time is the only clock the engine has.
	Time time.Time
	// Position is optional: it is used when HasPosition is set.
	Position    Position
	HasPosition bool
	// Banks is read on record 1. Zero means SHA-256. The banks of this batch's quote are added.
	Banks Banks
	Evidence
	// Key is the host's enrolled key, if it has one.
	Key *Key
	// KeyUnusable says why an enrolled key could not be read. No quote attests then.
	KeyUnusable error
	// OfferedKey is the TPM2B_PUBLIC that the host sent along, for Config.TrustOnFirstUse.
	// A host that is enrolled by its endorsement key is not affected by a batch with another.
	OfferedKey []byte
	// Offer makes the batch one of enrolment. Its records and evidence are then ignored.
	Offer *Offer
	// Live is a report of live status, uncompressed. It counts only if this batch's quote attests,
	// and LiveQuote and LiveSignature bind it to that.
	Live, LiveQuote, LiveSignature []byte
	// Unusable is why the caller could not read the message. The engine then only reports it.
	Unusable error

	// Err is set by Round when nothing of the batch could be used.
	Err error
	// Accepted is set by Round to the number of records that were new.
	Accepted int
}

func (b *Batch) forCore(core *attest.Batch) {
	*core = attest.Batch{
		Host: &b.Host.core, BootID: b.BootID, FirstRecord: b.FirstRecord, Records: b.Records, Time: b.Time,
		Position: attest.Position(b.Position), HasPosition: b.HasPosition, Banks: b.Banks,
		KeyUnusable: b.KeyUnusable, OfferedKey: b.OfferedKey, Offer: b.Offer, Unusable: b.Unusable,
		Live: b.Live, LiveQuote: b.LiveQuote, LiveSignature: b.LiveSignature,
	}
	b.Evidence.forCore(b.Key, core)
}

// Evidence is a TPM quote and what is needed to check it.
type Evidence struct {
	// Quote is a TPMS_ATTEST and Signature a TPMT_SIGNATURE.
	Quote, Signature []byte
	// Nonce, unless nil, must be the quote's qualifying data.
	Nonce []byte
	// Beacon is set when Nonce was derived from a beacon. BeaconTime is when that was issued,
	// and stays zero if no processor issued it.
	Beacon     bool
	BeaconTime time.Time
	// BeaconOutage is set when the processors had published no recent beacon for the host to quote.
	// A quote that is not fresh then raises no anomaly. It still proves no more than it otherwise would.
	BeaconOutage bool
	// PCRValues serve for the selected PCRs that the log does not replay.
	PCRValues PCRValues
	// FirmwareLog is binary_bios_measurements, uncompressed, and Cmdline is /proc/cmdline. Both are optional.
	FirmwareLog, Cmdline []byte
}

func (e *Evidence) forCore(key *Key, core *attest.Batch) {
	core.Quote, core.Signature, core.Nonce, core.PCRValues = e.Quote, e.Signature, e.Nonce, e.PCRValues
	core.Beacon, core.BeaconTime, core.BeaconOutage = e.Beacon, e.BeaconTime, e.BeaconOutage
	core.FirmwareLog, core.Cmdline = e.FirmwareLog, e.Cmdline
	if key != nil {
		core.Key = key.key
	}
}
