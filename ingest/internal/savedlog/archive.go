package savedlog

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

const zipMagic = "PK\x03\x04"

func isTar(head string) bool {
	const magicAt, magic = 257, "ustar"
	return len(head) > magicAt+len(magic) && head[magicAt:magicAt+len(magic)] == magic &&
		(head[magicAt+len(magic)] == 0 || head[magicAt-1] == 0)
}

// An archive reads as the one log among its files. With two, it cannot be known which was meant.
type archive struct {
	kind string
	// next returns the next file, or io.EOF.
	next func() (name string, content io.Reader, err error)

	name string
	log  io.Reader
}

func openTar(r io.Reader) (io.Reader, error) {
	files := tar.NewReader(r)
	return (&archive{kind: "tar", next: func() (string, io.Reader, error) {
		header, err := files.Next()
		if err != nil {
			return "", nil, err
		}
		return header.Name, files, nil
	}}).open()
}

func openZip(r io.Reader) (io.Reader, error) {
	data, err := readInMemory(r, "zip")
	if err != nil {
		return nil, err
	}
	index, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return nil, fmt.Errorf("the zip archive is damaged or cut short: %w", err)
	}
	files := index.File
	return (&archive{kind: "zip", next: func() (string, io.Reader, error) {
		if len(files) == 0 {
			return "", nil, io.EOF
		}
		file := files[0]
		files = files[1:]
		content, err := file.Open()
		return file.Name, content, err
	}}).open()
}

func (a *archive) open() (_ io.Reader, err error) {
	if a.name, a.log, err = a.nextLog(); errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("the %s archive holds no IMA log (archivers read the kernel's own files as empty, so copy them with cat first)", a.kind)
	}
	return a, err
}

func (a *archive) nextLog() (string, io.Reader, error) {
	for {
		name, content, err := a.next()
		if err != nil {
			return "", nil, a.explain(err)
		}
		file := bufio.NewReaderSize(&lastingError{r: content}, headSize)
		head, err := file.Peek(headSize)
		if mayHoldLog(string(head)) {
			return name, file, nil
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return "", nil, a.explain(err)
		}
	}
}

func (a *archive) Read(p []byte) (int, error) {
	n, err := a.log.Read(p)
	if !errors.Is(err, io.EOF) {
		return n, a.explain(err)
	}
	other, _, err := a.nextLog()
	if err == nil {
		err = fmt.Errorf("the %s archive holds both %.100q and %.100q: unpack it and name one log", a.kind, a.name, other)
	}
	return n, err
}

func (a *archive) explain(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return fmt.Errorf("the %s archive is damaged, encrypted or cut short: %w", a.kind, err)
}
