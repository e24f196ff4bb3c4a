package agent

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"maps"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
)

// checkReplay finds a TPM that signs quotes which no processor could match with the log.
func (d *doctor) checkReplay(ctx context.Context) {
	if d.quotedBank == 0 || d.request.BootAggregate == nil {
		return
	}
	switch differing, err := d.differingPCRs(ctx); {
	case err != nil:
		d.add("replay", Failed, err.Error(), "run doctor again")
	case len(differing) > 0:
		d.add("replay", Failed, fmt.Sprintf("the log does not replay to the TPM's value of PCR %d, so quotes will raise pcr_mismatch", differing[0]),
			"reboot through the firmware; do not hibernate or kexec, and let nothing but IMA extend that PCR")
	default:
		d.add("replay", Passed, "the log replays to the TPM's PCRs", "")
	}
}

// differingPCRs reads the PCRs between two readings of the log, so that each must hold one of
// the values that the replay had in between.
func (d *doctor) differingPCRs(ctx context.Context) (differing []uint32, err error) {
	log, err := follow.Open(d.Log, follow.Mark{})
	if err != nil {
		return nil, err
	}
	defer log.Close()
	r := replay{hash: d.quotedBank, registers: make(map[uint32]*register)}
	if err := readToEnd(log, r.extend); err != nil {
		return nil, err
	}
	values, err := d.tpm().Values(ctx, tpm.PCRs(log.PCRs()))
	if err != nil {
		return nil, err
	}
	r.remember = true
	if err := readToEnd(log, r.extend); err != nil {
		return nil, err
	}
	for _, index := range slices.Sorted(maps.Keys(values)) {
		if !r.registers[index].held(values[index]) {
			differing = append(differing, index)
		}
	}
	return differing, nil
}

// replay is a plain replay of one bank. The agent does not link the processors' engine.
type replay struct {
	hash      crypto.Hash
	registers map[uint32]*register
	// remember keeps every value from now on.
	remember bool
}

// register holds a PCR's last values. The one before the last counts too, because the kernel logs
// a record before it extends it.
type register struct{ values []pcrValue }

// pcrValue is a PCR in both ways of extending it: a kernel that lacks the bank's hash pads SHA-1.
type pcrValue struct{ own, padded []byte }

func (r *register) held(value []byte) bool {
	return slices.ContainsFunc(r.values, func(v pcrValue) bool { return bytes.Equal(v.own, value) || bytes.Equal(v.padded, value) })
}

func (r *replay) extend(records []decode.Record) {
	size := r.hash.Size()
	for _, record := range records {
		own, padded := sum(r.hash, record.Data), make([]byte, size)
		copy(padded, sum(crypto.SHA1, record.Data))
		if record.Violation {
			own = bytes.Repeat([]byte{0xff}, size)
			padded = own
		}
		pcr, last := r.registers[record.PCR], pcrValue{make([]byte, size), make([]byte, size)}
		if pcr == nil {
			pcr = new(register)
			r.registers[record.PCR] = pcr
		} else if last = pcr.values[len(pcr.values)-1]; !r.remember {
			pcr.values = append(pcr.values[:0], last)
		}
		pcr.values = append(pcr.values, pcrValue{sum(r.hash, last.own, own), sum(r.hash, last.padded, padded)})
	}
}

func sum(hash crypto.Hash, parts ...[]byte) []byte {
	h := hash.New()
	for _, part := range parts {
		h.Write(part)
	}
	return h.Sum(nil)
}
