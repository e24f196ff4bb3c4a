package ingest

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/segmentio/kafka-go"
)

const (
	messageVersion = "1"
	maxHostID      = 255
	maxBootID      = 128
	maxHeaders     = 64
	// No log gets this far, and sums of record numbers below it cannot overflow.
	maxFirstRecord = 1 << 48
	// maxKeptBuffer stops a Message that is reused from keeping the room of a firmware log.
	maxKeptBuffer = 16 << 10
)

type header int

const (
	headerVersion header = iota
	headerBootID
	headerFirstRecord
	headerBanks
	headerQuote
	headerSignature
	headerNonce
	headerBeacon
	headerPCRValues
	headerKey
	headerFirmwareLog
	headerCmdline
	headerLive
	headerLiveQuote
	headerLiveSignature
	headerEnrolment
	headerCount
)

// headerSpecs gives each header's name and the most text it may hold.
var headerSpecs = [headerCount]struct {
	name  string
	limit int
}{
	headerVersion:     {"version", 16},
	headerBootID:      {"boot-id", maxBootID},
	headerFirstRecord: {"first-record", 20},
	headerBanks:       {"banks", 128},
	headerQuote:       {"quote", 4096},
	headerSignature:   {"quote-signature", 4096},
	headerNonce:       {"nonce", 256},
	headerBeacon:      {"beacon", 256},
	headerPCRValues:   {"pcr-values", 16384},
	headerKey:         {"key", 4096},
	// With a batch of records, these still fit in one Kafka message.
	headerFirmwareLog:   {"firmware-log", 384 << 10},
	headerCmdline:       {"cmdline", 48 << 10},
	headerLive:          {"live", 256 << 10},
	headerLiveQuote:     {"live-quote", 4096},
	headerLiveSignature: {"live-signature", 4096},
	headerEnrolment:     {"enrolment", 96 << 10},
}

// Message is one message on TopicLogs. Fields that it does not carry are nil.
type Message struct {
	Host, BootID string
	// FirstRecord is the number, from 1, of the first record, or of the next if there are none.
	FirstRecord uint64
	// Records holds whole consecutive records, plain or compressed.
	Records []byte
	// Banks lists the PCR banks to replay, such as "sha1,sha256".
	Banks []byte
	// Quote is a TPMS_ATTEST and Signature a TPMT_SIGNATURE.
	Quote, Signature []byte
	// Nonce is the quote's qualifying data, unless that was derived from Beacon.
	Nonce []byte
	// Beacon is the text of a beacon from TopicControl.
	Beacon []byte
	// PCRValues lists the quote's other PCRs, as "sha256:0=HEX,sha256:1=HEX".
	PCRValues []byte
	// Key is the TPM2B_PUBLIC of the quote's key, for trust on first use and to tell a new key from a forgery.
	Key []byte
	// FirmwareLog is binary_bios_measurements and Cmdline is /proc/cmdline, each plain or compressed.
	FirmwareLog, Cmdline []byte
	// Live is a report of the devices' present status, plain or compressed. LiveQuote and
	// LiveSignature are a second quote, which binds it to Quote.
	Live, LiveQuote, LiveSignature []byte
	// Enrolment is the agent's offer of its keys, or its answer to a challenge. Such a message has
	// no records and no quote.
	Enrolment []byte

	decoded []byte
}

// Headers returns the message's Kafka headers. Its Kafka key is Host, and its value Records.
func (m *Message) Headers() []kafka.Header {
	values := [headerCount][]byte{
		headerVersion:     []byte(messageVersion),
		headerBootID:      []byte(m.BootID),
		headerFirstRecord: strconv.AppendUint(nil, m.FirstRecord, 10),
		headerBanks:       m.Banks,
		headerQuote:       base64.StdEncoding.AppendEncode(nil, m.Quote),
		headerSignature:   base64.StdEncoding.AppendEncode(nil, m.Signature),
		headerNonce:       hex.AppendEncode(nil, m.Nonce),
		headerBeacon:      m.Beacon,
		headerPCRValues:   m.PCRValues,
		headerKey:         base64.StdEncoding.AppendEncode(nil, m.Key),

		headerFirmwareLog:   base64.StdEncoding.AppendEncode(nil, m.FirmwareLog),
		headerCmdline:       base64.StdEncoding.AppendEncode(nil, m.Cmdline),
		headerLive:          base64.StdEncoding.AppendEncode(nil, m.Live),
		headerLiveQuote:     base64.StdEncoding.AppendEncode(nil, m.LiveQuote),
		headerLiveSignature: base64.StdEncoding.AppendEncode(nil, m.LiveSignature),
		headerEnrolment:     base64.StdEncoding.AppendEncode(nil, m.Enrolment),
	}
	headers := make([]kafka.Header, 0, headerCount)
	for h, value := range values {
		if len(value) > 0 {
			headers = append(headers, kafka.Header{Key: headerSpecs[h].name, Value: value})
		}
	}
	return headers
}

// Unmarshal reads a Kafka message into m, which borrows from value and headers and is valid until
// the next call. After an error, Host and BootID are still set if they were usable.
func (m *Message) Unmarshal(key, value []byte, headers []kafka.Header) error {
	host, bootID := m.Host, m.BootID
	if cap(m.decoded) > maxKeptBuffer {
		m.decoded = nil
	}
	*m = Message{Records: value, decoded: m.decoded[:0]}
	if err := checkID("host id (the message's key)", key, maxHostID); err != nil {
		return err
	}
	m.Host = reuse(host, key)

	var text [headerCount][]byte
	collectErr := collectHeaders(&text, headers)
	bootErr := checkID("boot-id header", text[headerBootID], maxBootID)
	if bootErr == nil {
		m.BootID = reuse(bootID, text[headerBootID])
	}
	// The version comes first, because the other rules are those of version 1.
	if version := text[headerVersion]; version != nil && string(version) != messageVersion {
		return fmt.Errorf("message version %q is unknown: this release reads version %s", version, messageVersion)
	}
	if collectErr != nil {
		return collectErr
	}
	if bootErr != nil {
		return bootErr
	}
	var err error
	if m.FirstRecord, err = parseFirstRecord(text[headerFirstRecord]); err != nil {
		return err
	}
	m.Banks, m.Beacon, m.PCRValues = text[headerBanks], text[headerBeacon], text[headerPCRValues]
	if err := m.decodeEvidence(&text); err != nil {
		return err
	}
	return m.decodeAttachments(&text)
}

func (m *Message) decodeEvidence(text *[headerCount][]byte) error {
	if (text[headerQuote] == nil) != (text[headerSignature] == nil) {
		return errors.New("the quote and quote-signature headers must be sent together")
	}
	if text[headerEnrolment] != nil && (text[headerQuote] != nil || len(m.Records) > 0) {
		return errors.New("the enrolment header must be sent without records or a quote")
	}
	var quoteErr, signatureErr, nonceErr, keyErr, enrolmentErr error
	m.Quote, quoteErr = m.decode(text, headerQuote, appendBase64)
	m.Signature, signatureErr = m.decode(text, headerSignature, appendBase64)
	m.Nonce, nonceErr = m.decode(text, headerNonce, hex.AppendDecode)
	m.Key, keyErr = m.decode(text, headerKey, appendBase64)
	m.Enrolment, enrolmentErr = m.decode(text, headerEnrolment, appendBase64)
	return cmp.Or(quoteErr, signatureErr, nonceErr, keyErr, enrolmentErr)
}

func (m *Message) decodeAttachments(text *[headerCount][]byte) error {
	if text[headerLive] != nil && (text[headerQuote] == nil || text[headerLiveQuote] == nil || text[headerLiveSignature] == nil) {
		return errors.New("the live header needs the quote, live-quote and live-signature headers")
	}
	var firmwareErr, cmdlineErr, liveErr, quoteErr, signatureErr error
	m.FirmwareLog, firmwareErr = m.decode(text, headerFirmwareLog, appendBase64)
	m.Cmdline, cmdlineErr = m.decode(text, headerCmdline, appendBase64)
	m.Live, liveErr = m.decode(text, headerLive, appendBase64)
	m.LiveQuote, quoteErr = m.decode(text, headerLiveQuote, appendBase64)
	m.LiveSignature, signatureErr = m.decode(text, headerLiveSignature, appendBase64)
	return cmp.Or(firmwareErr, cmdlineErr, liveErr, quoteErr, signatureErr)
}

func (m *Message) decode(text *[headerCount][]byte, h header, appendDecoded func(dst, src []byte) ([]byte, error)) ([]byte, error) {
	if text[h] == nil {
		return nil, nil
	}
	start := len(m.decoded)
	decoded, err := appendDecoded(m.decoded, text[h])
	if err != nil {
		return nil, fmt.Errorf("the %s header cannot be decoded: %w", headerSpecs[h].name, err)
	}
	m.decoded = decoded
	return decoded[start:len(decoded):len(decoded)], nil
}

// appendBase64 takes text with or without padding, and wrapped in lines as base64(1) writes it.
func appendBase64(dst, src []byte) ([]byte, error) {
	unpadded := bytes.TrimRight(src, "=\r\n")
	if len(unpadded) == 0 {
		return nil, base64.CorruptInputError(0)
	}
	return base64.RawStdEncoding.AppendDecode(dst, unpadded)
}

// collectHeaders finds the known headers. One that is empty counts as absent.
func collectHeaders(text *[headerCount][]byte, headers []kafka.Header) error {
	if len(headers) > maxHeaders {
		return fmt.Errorf("the message has %d headers; the limit is %d", len(headers), maxHeaders)
	}
	var seen [headerCount]bool
	var err error
	for i := range headers {
		h, known := headerNamed(strings.TrimSpace(headers[i].Key))
		if !known {
			continue
		}
		value, spec := bytes.TrimSpace(headers[i].Value), &headerSpecs[h]
		switch {
		case seen[h]:
			text[h] = nil
			err = fmt.Errorf("the %s header appears more than once", spec.name)
		case len(value) > spec.limit:
			err = fmt.Errorf("the %s header has %d bytes; the limit is %d", spec.name, len(value), spec.limit)
		case len(value) > 0:
			text[h] = value
		}
		seen[h] = true
	}
	return err
}

func headerNamed(name string) (header, bool) {
	for h := range headerCount {
		if headerSpecs[h].name == name {
			return h, true
		}
	}
	return 0, false
}

func parseFirstRecord(text []byte) (uint64, error) {
	if text == nil {
		return 0, errors.New("the first-record header is missing")
	}
	n, err := strconv.ParseUint(string(text), 10, 64)
	if err != nil || n == 0 || n > maxFirstRecord {
		return 0, fmt.Errorf("the first-record header is %q; it must be a number from 1 to %d", text, uint64(maxFirstRecord))
	}
	return n, nil
}

// checkID refuses a host id with surrounding space rather than trim it: the two spellings would
// fall in different partitions, and one host would have two owners.
func checkID(what string, id []byte, limit int) error {
	switch {
	case len(id) == 0:
		return fmt.Errorf("the %s is missing", what)
	case len(id) > limit:
		return fmt.Errorf("the %s has %d bytes; the limit is %d", what, len(id), limit)
	case !utf8.Valid(id):
		return fmt.Errorf("the %s %q is not UTF-8", what, id)
	case bytes.ContainsFunc(id, unicode.IsControl):
		return fmt.Errorf("the %s %q holds a control character", what, id)
	case len(bytes.TrimSpace(id)) != len(id):
		return fmt.Errorf("the %s %q starts or ends with white space", what, id)
	}
	return nil
}

// reuse saves an allocation when consecutive messages come from one host.
func reuse(previous string, text []byte) string {
	if previous == string(text) {
		return previous
	}
	return string(text)
}
