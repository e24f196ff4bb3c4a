// Package keydir finds hosts' enrolled keys in a directory, as HOST.tpm2b or HOST.pem.
//
// The directory is never listed: a host's two files are looked at when it sends a message, so the
// cost does not grow with the fleet. A Watch does even that only after the directory has changed.
package keydir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/verify"
)

const (
	maxKeyFile = 64 << 10
	// recheckAfter spares a busy host the look-up on every message.
	recheckAfter = time.Second
)

var extensions = [...]string{".tpm2b", ".pem"}

// The key of a host whose id holds one of the separators is in escapedDir, under the id in percent
// encoding. Beside the others, a/b would share its file with a host that is called a%2Fb.
const (
	separators = `/\`
	escapedDir = "escaped"
)

var escaper = strings.NewReplacer("%", "%25", "/", "%2F", `\`, "%5C")

// Dir is a directory of keys. The empty Dir holds none.
type Dir string

// Check reports whether the directory can be used.
func (d Dir) Check() error {
	if d == "" {
		return nil
	}
	// The dot makes this fail for a file, and for a directory that may not be searched.
	if _, err := os.Stat(string(d) + string(filepath.Separator) + "."); err != nil {
		return fmt.Errorf("the key directory %s cannot be used: %w", d, errors.Unwrap(err))
	}
	return nil
}

// Enrolment is what the directory holds for one host. With neither Key nor Err, it holds nothing.
type Enrolment struct {
	Key *verify.Key
	// Err means that the host may be enrolled, but with which key is not known.
	Err error

	checked time.Time
	stamps  [len(extensions)]stamp
	// epoch, unless zero, is that of a Watch in which the files are known to be as they were seen.
	epoch uint64
}

// inPlace reports whether the host's files can change only by a change in the directory itself.
func (e *Enrolment) inPlace(host string) bool {
	return !strings.ContainsAny(host, separators) && !e.stamps[0].linked && !e.stamps[1].linked
}

// stamp tells one content of a file from the next. It is zero for no file.
type stamp struct {
	exists, linked bool
	size, modified int64
	identity       uint64
}

// Refresh brings a host's enrolment up to date, and reports whether it has a new error.
func (d Dir) Refresh(e *Enrolment, host string, now time.Time) (newError bool) {
	if d == "" || e.Key != nil && now.Sub(e.checked) < recheckAfter {
		return false
	}
	e.checked = now
	stamps, err := d.look(host)
	if err == nil && e.Err == nil && stamps == e.stamps {
		return false
	}
	e.Key, e.stamps = nil, stamps
	if err == nil {
		e.Key, err = d.read(host, stamps)
	}
	newError = err != nil && (e.Err == nil || e.Err.Error() != err.Error())
	e.Err = err
	return newError
}

func (d Dir) path(host, extension string) string {
	const separator = string(filepath.Separator)
	if strings.ContainsAny(host, separators) {
		host = escapedDir + separator + escaper.Replace(host)
	}
	return string(d) + separator + host + extension
}

func (d Dir) look(host string) (stamps [len(extensions)]stamp, err error) {
	if strings.Contains(host, "\x00") || !filepath.IsLocal(escaper.Replace(host)+extensions[0]) {
		return stamps, nil // No file in the directory has such a name.
	}
	for i, extension := range extensions {
		path := d.path(host, extension)
		info, err := os.Lstat(path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENAMETOOLONG) || errors.Is(err, syscall.ENOTDIR) {
			continue
		}
		symbolic := err == nil && info.Mode()&fs.ModeSymlink != 0
		if symbolic {
			info, err = os.Stat(path)
		}
		if err != nil {
			return stamps, err
		}
		if !info.Mode().IsRegular() || info.Size() > maxKeyFile {
			return stamps, fmt.Errorf("%s is not a regular file of at most %d bytes", path, maxKeyFile)
		}
		stamps[i] = stamp{exists: true, linked: symbolic || hasOtherNames(info), size: info.Size(), modified: info.ModTime().UnixNano(), identity: identity(info)}
	}
	if stamps == [len(extensions)]stamp{} {
		// A directory that has gone must not make every host look new.
		return stamps, d.Check()
	}
	return stamps, nil
}

func (d Dir) read(host string, stamps [len(extensions)]stamp) (*verify.Key, error) {
	var found *verify.Key
	for i, extension := range extensions {
		if !stamps[i].exists {
			continue
		}
		path := d.path(host, extension)
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		key, err := verify.ParseKey(data)
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s: %w", path, err)
		case found == nil:
			found = key
		case found.Fingerprint() != key.Fingerprint():
			return nil, fmt.Errorf("%s and %s hold different keys: remove the old one", d.path(host, extensions[0]), path)
		}
	}
	return found, nil
}
