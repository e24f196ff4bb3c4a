// Package firmware reads the TCG event log that firmware and boot loaders keep, which Linux
// shows as /sys/kernel/security/tpm0/binary_bios_measurements.
//
// It only frames events. A TPM quote covers each event's digest, and neither its type nor its
// data, so nothing read here may be believed until it has been hashed.
package firmware

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// The limits of a log. Real ones have at most a few hundred events and 100 KiB.
const (
	MaxSize   = 4 << 20
	MaxEvents = 8192

	maxAlgorithms = 16
	maxDigestSize = 64
)

// PCRCount is the number of registers that a PC's TPM has.
const PCRCount = 24

// An Algorithm is a TPM_ALG_ID.
type Algorithm uint16

// The hashes that logs are known to name.
const (
	SHA1   Algorithm = 0x04
	SHA256 Algorithm = 0x0b
	SHA384 Algorithm = 0x0c
	SHA512 Algorithm = 0x0d
	SM3    Algorithm = 0x12
)

// size returns the length of a known algorithm's digests, or zero.
func (a Algorithm) size() int {
	switch a {
	case SHA1:
		return 20
	case SHA256, SM3:
		return 32
	case SHA384:
		return 48
	case SHA512:
		return 64
	default:
		return 0
	}
}

// A Bank is a hash that the log's events have digests in.
type Bank struct {
	Algorithm Algorithm
	Size      int
}

// An Event is one entry of a log. Its slices borrow from the bytes given to Unmarshal.
type Event struct {
	// PCR is below PCRCount unless Type is NoAction.
	PCR  uint32
	Type Type
	Data []byte
	// Raw is the whole entry as logged.
	Raw []byte
	// digests is a bare SHA-1 in the old format, and otherwise pairs of algorithm and digest.
	digests []byte
	old     bool
}

// Log is a parsed log. One value can be used again for the next.
type Log struct {
	Banks []Bank
	// Events starts with the header, if the log has one.
	Events []Event
}

// Digest returns an event's digest in one bank, or nil: some firmware leaves a bank out of its later events.
func (l *Log) Digest(e *Event, algorithm Algorithm) []byte {
	if e.old {
		if algorithm == SHA1 {
			return e.digests
		}
		return nil
	}
	for rest := e.digests; len(rest) > 0; {
		found := Algorithm(binary.LittleEndian.Uint16(rest))
		end := 2 + l.Banks[l.bank(found)].Size
		if found == algorithm {
			return rest[2:end:end]
		}
		rest = rest[end:]
	}
	return nil
}

func (l *Log) bank(algorithm Algorithm) int {
	return slices.IndexFunc(l.Banks, func(b Bank) bool { return b.Algorithm == algorithm })
}

var errCutShort = errors.New("it is cut short")

// Unmarshal reads a whole log, in the SHA-1 format or the crypto-agile one. After an error the Log is empty.
func (l *Log) Unmarshal(data []byte) error {
	l.Banks, l.Events = append(l.Banks[:0], Bank{SHA1, SHA1.size()}), l.Events[:0]
	err := l.readEvents(data)
	if err != nil {
		l.Banks, l.Events = l.Banks[:0], l.Events[:0]
	}
	return err
}

func (l *Log) readEvents(data []byte) error {
	if len(data) > MaxSize {
		return fmt.Errorf("a firmware log may have at most %d MiB", MaxSize>>20)
	}
	agile := false
	for offset, padding := 0, paddingStart(data); offset < padding; {
		if len(l.Events) == MaxEvents {
			return fmt.Errorf("a firmware log may have at most %d events", MaxEvents)
		}
		e, err := l.readEvent(data[offset:], agile)
		if err == nil && offset == 0 && bytes.HasPrefix(e.Data, agileSignature) && e.Type == NoAction {
			agile, err = true, l.readHeader(e.Data)
		}
		if err != nil && offset == 0 {
			return fmt.Errorf("not a TCG firmware log: its first event cannot be read, as %w", err)
		}
		if err != nil {
			return fmt.Errorf("event %d of the firmware log, at byte %d, cannot be read, as %w", len(l.Events)+1, offset, err)
		}
		l.Events, offset = append(l.Events, e), offset+len(e.Raw)
	}
	if len(l.Events) == 0 {
		return errors.New("the firmware log is empty")
	}
	return nil
}

// paddingStart returns where the final run of zeros or of 0xFF begins. No event starts within it.
func paddingStart(data []byte) int {
	end := len(data)
	if end == 0 || data[end-1] != 0 && data[end-1] != 0xff {
		return end
	}
	for fill := data[end-1]; end > 0 && data[end-1] == fill; {
		end--
	}
	return end
}

func (l *Log) readEvent(data []byte, agile bool) (Event, error) {
	r := reader{rest: data}
	e := Event{PCR: r.uint32(), Type: Type(r.uint32()), old: !agile}
	if !r.failed && e.PCR >= PCRCount && e.Type != NoAction {
		return e, fmt.Errorf("it names PCR %d, which no TPM has", e.PCR)
	}
	if e.old {
		e.digests = r.bytes(uint64(SHA1.size()))
	} else if err := l.readDigests(&r, &e); err != nil {
		return e, err
	}
	if e.Data = r.bytes(uint64(r.uint32())); r.failed {
		return e, errCutShort
	}
	size := len(data) - len(r.rest)
	e.Raw = data[:size:size]
	return e, nil
}

func (l *Log) readDigests(r *reader, e *Event) error {
	count := r.uint32()
	if count > uint32(len(l.Banks)) {
		return fmt.Errorf("it has %d digests and the header lists %d banks", count, len(l.Banks))
	}
	start := r.rest
	var seen uint32
	for range count {
		algorithm := Algorithm(r.uint16())
		bank := l.bank(algorithm)
		switch {
		case r.failed:
			return errCutShort
		case bank < 0:
			return fmt.Errorf("it has a digest in algorithm %#x, which the header does not list", uint16(algorithm))
		case seen&(1<<bank) != 0:
			return fmt.Errorf("it has two digests in algorithm %#x", uint16(algorithm))
		}
		seen |= 1 << bank
		r.bytes(uint64(l.Banks[bank].Size))
	}
	e.digests = start[:len(start)-len(r.rest)]
	return nil
}

var agileSignature = []byte("Spec ID Event03")

// readHeader reads the banks from a TCG_EfiSpecIdEvent.
func (l *Log) readHeader(data []byte) error {
	const signatureAndVersions = 16 + 4 + 4
	r := reader{rest: data}
	r.bytes(signatureAndVersions)
	count := r.uint32()
	if !r.failed && (count == 0 || count > maxAlgorithms) {
		return fmt.Errorf("it lists %d banks", count)
	}
	l.Banks = l.Banks[:0]
	for range count {
		b := Bank{Algorithm(r.uint16()), int(r.uint16())}
		switch known := b.Algorithm.size(); {
		case r.failed:
			return errCutShort
		case b.Size == 0 || b.Size > maxDigestSize || known != 0 && b.Size != known:
			return fmt.Errorf("it gives algorithm %#x digests of %d bytes", uint16(b.Algorithm), b.Size)
		case l.bank(b.Algorithm) >= 0:
			return fmt.Errorf("it lists algorithm %#x twice", uint16(b.Algorithm))
		}
		l.Banks = append(l.Banks, b)
	}
	if r.failed {
		return errCutShort
	}
	return nil
}
