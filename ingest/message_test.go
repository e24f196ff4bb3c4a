package ingest

import (
	"bytes"
	"reflect"
	"strings"
	"testing"

	"github.com/segmentio/kafka-go"
)

// headersOf reads NAME=VALUE pairs separated by "|".
func headersOf(text string) (headers []kafka.Header) {
	for pair := range strings.SplitSeq(text, "|") {
		name, value, _ := strings.Cut(pair, "=")
		headers = append(headers, kafka.Header{Key: name, Value: []byte(value)})
	}
	return headers
}

func sameMessage(a, b Message) bool {
	a.decoded, b.decoded = nil, nil
	return reflect.DeepEqual(a, b)
}

const fullHeaders = "version=1|boot-id=b|first-record=17|banks=sha1|quote=cXVvdGU=|quote-signature=c2lnbg==|nonce=0aff|beacon=01|pcr-values=sha1:0=00|key=a2V5"

var fullMessage = Message{
	Host: "h", BootID: "b", FirstRecord: 17, Records: []byte("records"), Banks: []byte("sha1"), Quote: []byte("quote"),
	Signature: []byte("sign"), Nonce: []byte{0x0a, 0xff}, Beacon: []byte("01"), PCRValues: []byte("sha1:0=00"), Key: []byte("key"),
}

func TestMessageHeaders(t *testing.T) {
	if got := fullMessage.Headers(); !reflect.DeepEqual(got, headersOf(fullHeaders)) {
		t.Errorf("got %q", got)
	}
}

func TestMessageAsShellsWriteIt(t *testing.T) {
	var m Message
	for _, text := range []string{
		fullHeaders,
		"trace=1|trace=2|boot-id= b\r\n|first-record=017\n| banks =sha1|quote=cXVv\r\ndGU=\r\n|quote-signature=c2lnbg|nonce=0AFF\n|beacon=01|pcr-values=sha1:0=00|key=a2V5",
	} {
		if err := m.Unmarshal([]byte("h"), []byte("records"), headersOf(text)); err != nil || !sameMessage(m, fullMessage) {
			t.Errorf("%q gives %+v, %v", text, m, err)
		}
	}
	err := m.Unmarshal([]byte("other"), nil, headersOf("boot-id=c|first-record=1|quote=|nonce= |version="))
	if err != nil || !sameMessage(m, Message{Host: "other", BootID: "c", FirstRecord: 1}) {
		t.Errorf("a reused message is %+v, %v", m, err)
	}
}

func TestMessageRefusals(t *testing.T) {
	const base = "boot-id=b|first-record=1|"
	for _, c := range []struct{ key, headers, reason string }{
		{"", base, "host id (the message's key) is missing"},
		{strings.Repeat("h", 256), base, "limit is 255"},
		{"h\xff", base, "not UTF-8"},
		{"h\x1b[2J", base, "control character"},
		{"h ", base, "white space"},
		{"h", "first-record=1", "boot-id header is missing"},
		{"h", "first-record=1|boot-id=a\nb", "control character"},
		{"h", "first-record=1|boot-id=" + strings.Repeat("b", 129), "limit is 128"},
		{"h", "boot-id=b", "first-record header is missing"},
		{"h", "boot-id=b|first-record=0", "from 1 to"},
		{"h", "boot-id=b|first-record=-1", "from 1 to"},
		{"h", "boot-id=b|first-record=18446744073709551615", "from 1 to"},
		{"h", base + "boot-id=b", "boot-id header appears more than once"},
		{"h", base + "nonce=|nonce=00", "nonce header appears more than once"},
		{"h", "version=2|nonce=1|nonce=2", `version "2" is unknown`},
		{"h", base + "quote=AAAA", "together"},
		{"h", base + "quote-signature=AAAA", "together"},
		{"h", base + "quote=A*AA|quote-signature=AAAA", "quote header cannot be decoded"},
		{"h", base + "key===", "key header cannot be decoded"},
		{"h", base + "nonce=abc", "nonce header cannot be decoded"},
		{"h", base + "pcr-values=" + strings.Repeat("0", 16385), "limit is 16384"},
		{"h", base + strings.Repeat("x=|", 70), "limit is 64"},
	} {
		err := new(Message).Unmarshal([]byte(c.key), nil, headersOf(c.headers))
		if err == nil || !strings.Contains(err.Error(), c.reason) {
			t.Errorf("%.40q %.60q: got %v, want %q", c.key, c.headers, err, c.reason)
		}
	}
}

func TestMessageParsingAllocatesOnlyForNewIDs(t *testing.T) {
	var m Message
	key, headers := []byte("host"), headersOf(fullHeaders)
	if n := testing.AllocsPerRun(100, func() { _ = m.Unmarshal(key, nil, headers) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkMessageUnmarshal(b *testing.B) {
	sent := fullMessage
	sent.BootID = "6f1c0d0e-7a53-4b0c-9a51-0e3f8a1d2c44"
	sent.Quote, sent.Signature, sent.Key = make([]byte, 145), make([]byte, 72), make([]byte, 122)
	var m Message
	key, headers := []byte("web-001.example.org"), sent.Headers()
	for b.Loop() {
		if err := m.Unmarshal(key, nil, headers); err != nil {
			b.Fatal(err)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte("h"), fullHeaders)
	f.Add([]byte("é"), "boot-id= b\n|first-record=1|key=AA\nAA==|version=")
	f.Fuzz(func(t *testing.T, key []byte, text string) {
		var m, again Message
		if err := m.Unmarshal(key, nil, headersOf(text)); err != nil {
			if reason := err.Error(); len(reason) > 2000 || strings.ContainsAny(reason, "\x1b\n\x00") {
				t.Errorf("unfit for a log: %q", reason)
			}
			return
		}
		if !bytes.Equal(key, []byte(m.Host)) || m.BootID == "" || m.FirstRecord == 0 || (m.Quote == nil) != (m.Signature == nil) {
			t.Errorf("accepted %+v", m)
		}
		if err := again.Unmarshal(key, nil, m.Headers()); err != nil || !sameMessage(m, again) {
			t.Errorf("%+v comes back as %+v, %v", m, again, err)
		}
	})
}
