package attest

import "time"

const (
	// quoteWindow is how many records before its batch a quote may end. A host with no key
	// keeps only enough for the moment when one is enrolled.
	quoteWindow        = 8192
	unkeyedQuoteWindow = 256

	// maxStreams lets an attested boot outlive any number of merely claimed ones.
	maxStreams = 4
	// maxPastBoots is how many earlier boots are recognised when their messages come again.
	maxPastBoots = 32
	// maxPositions is how many partitions' offsets a host remembers.
	maxPositions = 8

	// A broken stream is asked for again after resendInterval. A boot that keeps breaking
	// waits twice as long each time after its first few generations.
	resendInterval    = 30 * time.Second
	promptGenerations = 3
	maxResendDoubling = 7

	defaultVerdictTTL   = 5 * time.Minute
	defaultMaxBeaconAge = 5 * time.Minute
	// beaconSkew is how far a processor's clock may run ahead of the broker's.
	beaconSkew = time.Minute

	// A wave is hashed and applied while it is in the cache. It ends at the first multiple of
	// waveStep's batches that holds waveBytes, and at largestWave in any case.
	waveBytes   = 128 << 10
	largestWave = 8 << 20
	waveBatches = 256
)
