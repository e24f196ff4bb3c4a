package quote

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/imaflow/imaflow/decode/paste"
)

// ParseNonce reads hex digits as tools print them. It returns nil if there are none.
func ParseNonce(text string) ([]byte, error) {
	digits := strings.Join(strings.Fields(strings.ToLower(paste.Shown(text))), "")
	digits = strings.NewReplacer("0x", "", ":", "", "\ufeff", "").Replace(digits)
	if digits == "" {
		return nil, nil
	}
	nonce, err := hex.DecodeString(digits)
	if errors.Is(err, hex.ErrLength) {
		return nil, errors.New("it has an odd number of digits")
	}
	return nonce, err
}

// WrongNonce is the fault of a quote that the host's key did sign, but over another nonce.
type WrongNonce struct {
	Found, Wanted []byte
	// FromBeacon is set if Wanted was derived from a beacon, a host id and a boot id.
	FromBeacon bool
}

func (w *WrongNonce) Error() string {
	problem := "it was not made over this nonce"
	if w.FromBeacon {
		problem += ", or for this host and boot"
	}
	return fmt.Sprintf("%s: found %s, wanted %s", problem, showNonce(w.Found), showNonce(w.Wanted))
}

// Advice names the slip that explains the difference, if one does.
func (w *WrongNonce) Advice() string {
	found := bytes.TrimRight(w.Found, "\r\n")
	switch {
	case len(w.Found) == 0:
		return "Give tpm2_quote the nonce with -q."
	case bytes.Equal(found, bytes.TrimRight(w.Wanted, "\r\n")):
		return "They differ only in a line ending: tpm2_quote -q FILE takes every byte of the file."
	case bytes.EqualFold(found, hex.AppendEncode(nil, w.Wanted)):
		return "It holds the text of the hex digits: tpm2_quote -q FILE takes the file's bytes as they are."
	}
	return "It answers another request, and may be an old one sent again: ask for a new quote."
}

func showNonce(nonce []byte) string {
	if len(nonce) == 0 {
		return "none"
	}
	return fmt.Sprintf("%.*x", maxName, nonce)
}
