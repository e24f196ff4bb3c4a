// Package control is the protocol of the control topic, on which processors give hosts beacons to
// quote and ask them to send their logs again.
package control

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"time"
)

// A beacon is the hex of a version byte, a time in Unix milliseconds, random bytes and a MAC of those.
const (
	beaconVersion = 1
	timeStart     = 1
	randomStart   = timeStart + 8
	macStart      = randomStart + 16
	beaconSize    = macStart + 16

	// Hosts all quote the last few beacons, so a small cache spares nearly every MAC.
	checkerCacheSize = 1024
)

// NewBeacon returns the text of a beacon that only holders of the secret can make or check.
func NewBeacon(secret []byte, now time.Time) []byte {
	raw := make([]byte, macStart, beaconSize)
	raw[0] = beaconVersion
	binary.BigEndian.PutUint64(raw[timeStart:], uint64(now.UnixMilli()))
	_, _ = rand.Read(raw[randomStart:]) // It never fails.
	return hex.AppendEncode(nil, append(raw, beaconMAC(secret, raw)...))
}

func beaconMAC(secret, body []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("imaflow beacon\n"))
	mac.Write(body)
	return mac.Sum(nil)[:beaconSize-macStart]
}

// parseBeacon returns a beacon's bytes and the time that it claims, unchecked.
func parseBeacon(text []byte) (raw []byte, issued time.Time, ok bool) {
	if len(text) != 2*beaconSize {
		return nil, time.Time{}, false
	}
	raw, err := hex.AppendDecode(nil, text)
	if err != nil || raw[0] != beaconVersion {
		return nil, time.Time{}, false
	}
	return raw, time.UnixMilli(int64(binary.BigEndian.Uint64(raw[timeStart:]))).UTC(), true
}

// Checker tells the processors' beacons from forgeries. It is for one goroutine at a time.
type Checker struct {
	secret  []byte
	genuine map[string]time.Time
}

// NewChecker returns a checker for the beacons made with a secret.
func NewChecker(secret []byte) *Checker {
	return &Checker{secret: secret, genuine: make(map[string]time.Time)}
}

// Issued returns when a processor made the beacon, or the zero time if none did.
func (c *Checker) Issued(beacon []byte) time.Time {
	if issued, ok := c.genuine[string(beacon)]; ok {
		return issued
	}
	raw, issued, ok := parseBeacon(beacon)
	if !ok || !hmac.Equal(raw[macStart:], beaconMAC(c.secret, raw[:macStart])) {
		return time.Time{}
	}
	if len(c.genuine) == checkerCacheSize {
		clear(c.genuine)
	}
	c.genuine[string(beacon)] = issued
	return issued
}

// QualifyingData is what a host quotes to bind a beacon to itself and its boot. The fields cannot
// run into each other, because no id and no genuine beacon holds a newline. Any TPM 2.0 takes 32 bytes.
func QualifyingData(beacon []byte, host, bootID string) [sha256.Size]byte {
	text := make([]byte, 0, 512)
	text = append(text, "imaflow quote 1\n"...)
	text = append(append(text, beacon...), '\n')
	text = append(append(text, host...), '\n')
	text = append(append(text, bootID...), '\n')
	return sha256.Sum256(text)
}
