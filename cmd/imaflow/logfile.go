package main

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

// openLog opens a path, or standard input for "-".
func openLog(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(os.Stdin), nil
	}
	return os.Open(path)
}

func logName(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// verifyLog runs the engine over a saved log.
func verifyLog(path string, config verify.FileConfig) (*verify.Report, error) {
	log, err := openLog(path)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	return verifyOpenLog(log, logName(path), config)
}

func verifyOpenLog(log io.Reader, name string, config verify.FileConfig) (*verify.Report, error) {
	progress := newProgress(log)
	file := verify.NewFile(config)
	repairs, err := ingest.ReadLogCountingRepairs(progress, file.Add)
	progress.finish()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	warnOfRepairs(repairs)
	report := file.Report()
	if report.Records == 0 {
		return nil, fmt.Errorf("%s holds no IMA records", name)
	}
	return report, nil
}

// warnOfRepairs tells whoever reads the file itself that its text is not what was judged.
func warnOfRepairs(repairs int) {
	if repairs > 0 {
		warn("restored %s that a terminal, an editor or a mail had altered; each now matches its digest", count(uint64(repairs), "record"))
	}
}

// progress tells on standard error how far a slow read has come.
type progress struct {
	io.Reader
	read, total int64
	next        time.Time
	terminal    bool
	shown       bool
}

func newProgress(log io.Reader) *progress {
	p := &progress{Reader: log, next: time.Now().Add(time.Second)}
	if file, ok := log.(*os.File); ok {
		if info, err := file.Stat(); err == nil {
			p.total = info.Size()
		}
	}
	if info, err := os.Stderr.Stat(); err == nil {
		p.terminal = info.Mode()&os.ModeCharDevice != 0
	}
	return p
}

func (p *progress) Read(buffer []byte) (int, error) {
	n, err := p.Reader.Read(buffer)
	p.read += int64(n)
	if now := time.Now(); now.After(p.next) {
		line := fmt.Sprintf("read %d MiB", p.read>>20)
		if p.total > 0 {
			line += fmt.Sprintf(" of %d (%d%%)", p.total>>20, 100*p.read/p.total)
		}
		if p.terminal {
			fmt.Fprint(os.Stderr, "\r", line)
			p.next, p.shown = now.Add(time.Second/4), true
		} else {
			fmt.Fprintln(os.Stderr, line)
			p.next = now.Add(5 * time.Second)
		}
	}
	return n, err
}

func (p *progress) finish() {
	if p.shown {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}
