package tpm

import (
	"bytes"
	"context"
	"crypto"
	_ "crypto/sha1" // For Bank.Hash.
	_ "crypto/sha512"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// PCRs has a bit for each PCR.
type PCRs uint64

const (
	imaPCR PCRs = 1 << 10
	// aggregatePCRs are those that boot_aggregate hashes.
	aggregatePCRs PCRs = 1<<10 - 1
	// bootPCRs add those that a unified kernel image and shim use.
	bootPCRs PCRs = 1<<15 - 1

	quoteAttempts = 5
)

// Bank is an active PCR bank.
type Bank struct {
	Name string
	Hash crypto.Hash
	alg  tpm2.TPMAlgID
	pcrs PCRs
}

// knownBanks is in order of preference. Every kernel has SHA-256 built in, whereas the wider banks
// may get only padded SHA-1.
var knownBanks = []Bank{
	{Name: "sha256", alg: tpm2.TPMAlgSHA256, Hash: crypto.SHA256},
	{Name: "sha384", alg: tpm2.TPMAlgSHA384, Hash: crypto.SHA384},
	{Name: "sha512", alg: tpm2.TPMAlgSHA512, Hash: crypto.SHA512},
	{Name: "sha1", alg: tpm2.TPMAlgSHA1, Hash: crypto.SHA1},
}

// ErrNotExtended means that the kernel keeps its log without this TPM. A quote would look like tampering.
var ErrNotExtended = errors.New("IMA started before the TPM was ready, and extends no PCR")

// Request says what to quote.
type Request struct {
	QualifyingData []byte
	// LogPCRs are those that the log names. PCR 10 is always quoted.
	LogPCRs PCRs
	// BootAggregate is the digest in the log's first record. Its width shows its bank.
	BootAggregate []byte
}

// Quote is signed evidence, in the forms of a message's fields.
type Quote struct {
	Attest, Signature []byte
	// PCRValues lists the quoted PCRs that the log does not replay.
	PCRValues []byte
	Key       Key
}

// Banks returns the active banks that hold PCR 10. The first is the one that quotes replay.
func (t *TPM) Banks(ctx context.Context) (banks []Bank, err error) {
	err = t.use(ctx, func(conn transport.TPM) error {
		banks, err = activeBanks(conn)
		return err
	})
	return banks, err
}

// Updates returns a count that changes whenever a PCR is extended.
func (t *TPM) Updates(ctx context.Context) (count uint32, err error) {
	err = t.use(ctx, func(conn transport.TPM) error {
		response, err := tpm2.PCRRead{PCRSelectionIn: selectionOf(Bank{alg: tpm2.TPMAlgSHA256, pcrs: imaPCR})}.Execute(conn)
		if err == nil {
			count = response.PCRUpdateCounter
		}
		return err
	})
	return count, err
}

// Values returns PCRs of the best bank, by index.
func (t *TPM) Values(ctx context.Context, pcrs PCRs) (values map[uint32][]byte, err error) {
	err = t.use(ctx, func(conn transport.TPM) error {
		banks, err := activeBanks(conn)
		if err != nil {
			return err
		}
		bank := banks[0].only(pcrs)
		list, err := readValues(conn, bank)
		values = make(map[uint32][]byte, len(list))
		for rest := bank.pcrs; len(list) > 0; rest, list = rest&(rest-1), list[1:] {
			values[uint32(bits.TrailingZeros64(uint64(rest)))] = list[0]
		}
		return err
	})
	return values, err
}

// Quote signs PCRs 0 to 14 and the log's in the best bank, and PCRs 0 to 9 in the bank of boot_aggregate.
func (t *TPM) Quote(ctx context.Context, request Request) (quote *Quote, err error) {
	err = t.use(ctx, func(conn transport.TPM) error {
		banks, err := activeBanks(conn)
		if err != nil {
			return err
		}
		if err := checkExtended(conn, banks[0], request.BootAggregate); err != nil {
			return err
		}
		selection, others := choose(banks, request)
		quote, err = t.steadyQuote(conn, request.QualifyingData, selection, others...)
		return err
	})
	return quote, err
}

// Sign returns a quote of no PCR. It vouches for the qualifying data, and can attest no record.
func (t *TPM) Sign(ctx context.Context, qualifyingData []byte) (quote *Quote, err error) {
	err = t.use(ctx, func(conn transport.TPM) error {
		quote, err = t.quote(conn, qualifyingData, tpm2.TPMLPCRSelection{})
		return err
	})
	return quote, err
}

// choose returns what to quote, and the parts of it whose values must be sent along.
func choose(banks []Bank, request Request) (selection tpm2.TPMLPCRSelection, others []Bank) {
	replayed := request.LogPCRs | imaPCR
	quoted, others := []Bank{banks[0].only(replayed | bootPCRs)}, []Bank{banks[0].only(bootPCRs &^ replayed)}
	if i := slices.IndexFunc(banks, func(b Bank) bool { return b.Hash.Size() == len(request.BootAggregate) }); i > 0 {
		aggregated := banks[i].only(aggregatePCRs &^ replayed)
		quoted, others = append(quoted, aggregated), append(others, aggregated)
	}
	return selectionOf(quoted...), others
}

// steadyQuote repeats a quote until the other PCRs stood still across it. Values that do not
// belong to their quote would look like tampering. They are read while no key is loaded, because
// the kernel's resource manager swaps a loaded key in and out around every command.
func (t *TPM) steadyQuote(conn transport.TPM, qualifyingData []byte, selection tpm2.TPMLPCRSelection, others ...Bank) (*Quote, error) {
	before, err := listValues(conn, others)
	if err != nil {
		return nil, err
	}
	for range quoteAttempts {
		quote, err := t.quote(conn, qualifyingData, selection)
		if err != nil {
			return nil, err
		}
		if quote.PCRValues, err = listValues(conn, others); err != nil {
			return nil, err
		}
		if bytes.Equal(before, quote.PCRValues) {
			return quote, nil
		}
		before = quote.PCRValues
	}
	return nil, fmt.Errorf("the boot's PCRs changed during each of %d quotes", quoteAttempts)
}

func (t *TPM) quote(conn transport.TPM, qualifyingData []byte, selection tpm2.TPMLPCRSelection) (quote *Quote, err error) {
	err = t.withKey(conn, func(key tpm2.AuthHandle) error {
		response, err := tpm2.Quote{
			SignHandle:     key,
			QualifyingData: tpm2.TPM2BData{Buffer: qualifyingData},
			InScheme:       tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull},
			PCRSelect:      selection,
		}.Execute(conn)
		if err != nil {
			return fmt.Errorf("quote: %w", err)
		}
		quote = &Quote{Attest: response.Quoted.Bytes(), Signature: tpm2.Marshal(response.Signature), Key: t.key}
		return nil
	})
	return quote, err
}

func checkExtended(conn transport.TPM, bank Bank, bootAggregate []byte) error {
	if len(bootAggregate) == 0 || !isZero(bootAggregate) {
		return nil
	}
	values, err := readValues(conn, bank.only(imaPCR))
	if err == nil && isZero(values[0]) {
		return ErrNotExtended
	}
	return err
}

func isZero(value []byte) bool { return len(bytes.TrimLeft(value, "\x00")) == 0 }

func activeBanks(conn transport.TPM) ([]Bank, error) {
	response, err := tpm2.GetCapability{Capability: tpm2.TPMCapPCRs, PropertyCount: 1}.Execute(conn)
	if err != nil {
		return nil, fmt.Errorf("list the PCR banks (is it a started TPM 2.0?): %w", err)
	}
	assigned, err := response.CapabilityData.Data.AssignedPCR()
	if err != nil {
		return nil, err
	}
	var banks []Bank
	for _, bank := range knownBanks {
		if bank.pcrs = selected(*assigned, bank.alg); bank.pcrs&imaPCR != 0 {
			banks = append(banks, bank)
		}
	}
	if len(banks) == 0 {
		return nil, errors.New("no SHA-256, SHA-384, SHA-512 or SHA-1 bank holds PCR 10")
	}
	return banks, nil
}

func listValues(conn transport.TPM, banks []Bank) ([]byte, error) {
	var text []byte
	for _, bank := range banks {
		values, err := readValues(conn, bank)
		if err != nil {
			return nil, err
		}
		for _, value := range values {
			text = fmt.Appendf(text, "%s:%d=%x,", bank.Name, bits.TrailingZeros64(uint64(bank.pcrs)), value)
			bank.pcrs &= bank.pcrs - 1
		}
	}
	return bytes.TrimSuffix(text, []byte(",")), nil
}

// readValues returns the bank's PCRs in rising order. A TPM gives at most eight at a time, lowest first.
func readValues(conn transport.TPM, bank Bank) (values [][]byte, err error) {
	for bank.pcrs != 0 {
		response, err := tpm2.PCRRead{PCRSelectionIn: selectionOf(bank)}.Execute(conn)
		if err != nil {
			return nil, fmt.Errorf("read PCRs: %w", err)
		}
		read := selected(response.PCRSelectionOut, bank.alg) & bank.pcrs
		if read == 0 || bits.OnesCount64(uint64(read)) != len(response.PCRValues.Digests) {
			return nil, fmt.Errorf("the %s bank does not give the PCRs that it lists", bank.Name)
		}
		for _, digest := range response.PCRValues.Digests {
			values = append(values, digest.Buffer)
		}
		bank.pcrs &^= read
	}
	return values, nil
}

func (b Bank) only(pcrs PCRs) Bank {
	b.pcrs &= pcrs
	return b
}

func selectionOf(banks ...Bank) (list tpm2.TPMLPCRSelection) {
	for _, bank := range banks {
		var indexes []uint
		for rest := uint64(bank.pcrs); rest != 0; rest &= rest - 1 {
			indexes = append(indexes, uint(bits.TrailingZeros64(rest)))
		}
		list.PCRSelections = append(list.PCRSelections,
			tpm2.TPMSPCRSelection{Hash: bank.alg, PCRSelect: tpm2.PCClientCompatible.PCRs(indexes...)})
	}
	return list
}

func selected(list tpm2.TPMLPCRSelection, alg tpm2.TPMAlgID) (pcrs PCRs) {
	for _, selection := range list.PCRSelections {
		if selection.Hash == alg {
			for i, b := range selection.PCRSelect {
				pcrs |= PCRs(b) << (8 * i)
			}
		}
	}
	return pcrs
}
