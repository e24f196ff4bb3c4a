package policy

import (
	"bytes"
	"fmt"

	"github.com/imaflow/imaflow/decode"
)

const defaultMinKeyBits = 128

// cipher is what a crypt row says of its encryption.
type cipher struct {
	text     []byte
	measured bool
	null     bool
	// broken names an algorithm that is broken or has a 64-bit block.
	broken   []byte
	mode, iv []byte
	// nonceBytes at the end of the key are no secret of the cipher's.
	nonceBytes uint64

	keySize, keyParts, extraSize, macSize uint64
}

var modeCBC, ivPlain = []byte("cbc"), []byte("plain")

func readCipher(row *decode.Target) (c cipher) {
	sized := false
	for i := range row.Attrs {
		switch a := &row.Attrs[i]; string(a.Key) {
		case "cipher_string":
			c.text = a.Value
		case "key_size":
			c.keySize, sized = parseNumber(a.Value)
		case "key_parts":
			c.keyParts, _ = parseNumber(a.Value)
		case "key_extra_size":
			c.extraSize, _ = parseNumber(a.Value)
		case "key_mac_size":
			c.macSize, _ = parseNumber(a.Value)
		}
	}
	c.measured = len(c.text) > 0 && sized && !row.Truncated
	c.null = sized && c.keySize == 0
	if string(c.text) == "aes-xts-plain64" {
		// Nearly every device has this one.
		c.mode, c.iv = c.text[4:7], c.text[8:]
	} else if spec, ok := bytes.CutPrefix(c.text, []byte("capi:")); ok {
		c.readAPIForm(spec)
	} else {
		c.readShortForm(c.text)
	}
	return c
}

// readShortForm reads cipher[:keycount][-mode[-iv[:options]]].
func (c *cipher) readShortForm(spec []byte) {
	algorithm, rest, _ := bytes.Cut(spec, []byte("-"))
	mode, iv, _ := bytes.Cut(rest, []byte("-"))
	c.iv, _, _ = bytes.Cut(iv, []byte(":"))
	if len(mode) == 0 || string(mode) == "plain" && len(iv) == 0 {
		mode, c.iv = modeCBC, ivPlain
	}
	c.readNames(mode)
	c.readNames(algorithm)
}

// readAPIForm reads spec[-iv][:options], splitting from the right as the kernel does.
func (c *cipher) readAPIForm(spec []byte) {
	if i := bytes.LastIndexByte(spec, ':'); i >= 0 {
		spec = spec[:i]
	}
	if i := bytes.LastIndexByte(spec, '-'); i >= 0 {
		spec, c.iv = spec[:i], spec[i+1:]
	}
	c.readNames(spec)
}

// readNames reads an algorithm such as xts(ecb(aes)) or a driver such as xts-aes-aesni.
// The outermost mode counts: the ecb inside xts is only its building block.
func (c *cipher) readNames(spec []byte) {
	for len(spec) > 0 {
		end := 0
		for end < len(spec) && !isNameBreak(spec[end]) {
			end++
		}
		switch name := spec[:end]; string(name) {
		case "cipher_null":
			c.null = true
		case "des", "des3", "des3_ede", "3des", "blowfish", "cast5", "arc4", "tea", "xtea", "xeta", "khazad", "fcrypt":
			c.broken = name
		case "rfc4106", "rfc3686", "rfc7539esp":
			c.nonceBytes = 4
		case "rfc4309":
			c.nonceBytes = 3
		case "rfc4543":
			// GMAC authenticates and leaves the data in the clear.
			c.null = true
		case "ecb", "cbc", "pcbc", "cts", "cfb", "ofb", "ctr", "xctr", "xts", "lrw", "gcm", "gcm_base", "ccm", "ccm_base", "adiantum", "hctr2", "hctr2_base":
			if c.mode == nil {
				c.mode = name
			}
		}
		spec = spec[min(end+1, len(spec)):]
	}
}

func isNameBreak(b byte) bool { return b == '(' || b == ')' || b == ',' || b == '-' || b == ':' }

// keyBits is the length of one cipher key, without the parts that seed IVs, authenticate or tweak.
func (c *cipher) keyBits() uint64 {
	less := func(a, b uint64) uint64 { return a - min(a, b) }
	keys := c.keyParts
	switch {
	case string(c.iv) == "tcw":
		keys = less(keys, 2)
	case string(c.iv) == "lmk" && c.extraSize > 0:
		keys = less(keys, 1)
	}
	size := less(c.keySize, c.extraSize)
	if keys > 1 {
		size /= keys
	}
	size = less(less(size, c.macSize), c.nonceBytes)
	switch string(c.mode) {
	case "xts":
		size /= 2
	case "lrw":
		size = less(size, 16)
	}
	return min(size, 1<<32) * 8
}

func (b *builtin) weakCipher(row *decode.Target) *fault {
	if string(row.Name) != "crypt" {
		return nil
	}
	c := readCipher(row)
	allowed := b.allow != nil && b.allow.accepts(c.text)
	severity := high
	var why, wanted string
	switch {
	case c.null && !allowed:
		severity, why, wanted = critical, "which does not encrypt", "a real cipher"
	case !c.measured:
		return &fault{severity: high, breach: breach{
			what: "has a crypt target whose cipher and key size were not logged whole", found: notMeasured,
			wanted: "a measured cipher", advice: "Check the table on the host with dmsetup table.",
		}}
	case allowed:
		return nil
	case string(c.mode) == "ecb":
		why, wanted = "whose ECB mode shows which blocks are equal", "a mode such as XTS"
	case len(c.iv) == 0 || string(c.iv) == "null":
		why, wanted = "which has no IV and so shows which sectors are equal", "an IV such as plain64"
	case c.broken != nil:
		why, wanted = fmt.Sprintf("and %s is too weak for a disk", c.broken), "a cipher such as AES"
	case c.keyBits() < b.minKeyBits:
		why, wanted = fmt.Sprintf("with a %d-bit key (key_size=%d)", c.keyBits(), c.keySize), fmt.Sprintf("a key of at least %d bits", b.minKeyBits)
	default:
		return nil
	}
	return &fault{severity: severity, breach: breach{
		what: fmt.Sprintf("uses cipher %q, %s", c.text, why), found: fmt.Sprintf("%s, %d-bit key", c.text, c.keyBits()), wanted: wanted,
		advice: "Encrypt it again, for example as aes-xts-plain64 with a 512-bit key.",
	}}
}
