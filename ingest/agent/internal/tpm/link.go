package tpm

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

const (
	headerSize      = 10
	maxResponseSize = 4096
	socketTimeout   = 10 * time.Second
	busyAttempts    = 8
)

// link carries commands to a TPM, and repeats those that it was too busy to run.
type link struct {
	io.Closer
	exchange func(command []byte) ([]byte, error)
}

func open(ctx context.Context, path string) (transport.TPMCloser, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.Mode()&os.ModeSocket != 0:
		s := &socket{ctx: ctx, path: path}
		return link{s, s.exchange}, nil
	case info.Mode()&os.ModeCharDevice != 0:
		return openDevice(path)
	default:
		return nil, errors.New("it is neither a TPM device nor a socket")
	}
}

func (l link) Send(command []byte) ([]byte, error) {
	for attempt := 1; ; attempt++ {
		response, err := l.exchange(command)
		if err != nil {
			return nil, err
		}
		if len(response) < headerSize {
			return nil, errors.New("the answer is too short for a TPM's")
		}
		code := tpm2.TPMRC(binary.BigEndian.Uint32(response[6:]))
		if busy := code == tpm2.TPMRCRetry || code == tpm2.TPMRCYielded || code == tpm2.TPMRCTesting; !busy || attempt == busyAttempts {
			return response, nil
		}
		time.Sleep(5 * time.Millisecond << attempt)
	}
}

// openDevice opens in blocking mode, in which the kernel runs a command within the write and
// applies its own timeouts. os.OpenFile would make the file non-blocking.
func openDevice(path string) (transport.TPMCloser, error) {
	fd, err := syscall.Open(path, syscall.O_RDWR|syscall.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), path)
	return link{file, func(command []byte) ([]byte, error) {
		if _, err := file.Write(command); err != nil {
			return nil, err
		}
		response := make([]byte, maxResponseSize)
		n, err := file.Read(response)
		return response[:n], err
	}}, nil
}

// socket talks to swtpm. That serves one connection at a time, so holding one keeps other clients
// out between commands.
type socket struct {
	ctx  context.Context
	path string
	conn net.Conn
}

func (s *socket) exchange(command []byte) ([]byte, error) {
	if s.conn != nil {
		response, err := s.roundTrip(command)
		// Some servers hang up after each command.
		if !errors.Is(err, io.EOF) && !errors.Is(err, syscall.EPIPE) && !errors.Is(err, syscall.ECONNRESET) {
			return response, err
		}
		_ = s.conn.Close()
	}
	var err error
	if s.conn, err = net.DialTimeout("unix", s.path, socketTimeout); err != nil {
		return nil, err
	}
	return s.roundTrip(command)
}

func (s *socket) roundTrip(command []byte) ([]byte, error) {
	conn := s.conn
	if err := conn.SetDeadline(time.Now().Add(socketTimeout)); err != nil {
		return nil, err
	}
	// After a stop there is still time to flush the key, but not to wait for a TPM that hangs.
	defer context.AfterFunc(s.ctx, func() { _ = conn.SetDeadline(time.Now().Add(time.Second)) })()
	if _, err := conn.Write(command); err != nil {
		return nil, err
	}
	response := make([]byte, maxResponseSize)
	n, err := io.ReadAtLeast(conn, response, headerSize)
	if err != nil {
		return nil, fmt.Errorf("no answer (a socket must be swtpm's --server, not its --ctrl): %w", err)
	}
	size := binary.BigEndian.Uint32(response[2:])
	if size < uint32(n) || size > maxResponseSize {
		return nil, errors.New("the answer is not a TPM's")
	}
	_, err = io.ReadFull(conn, response[n:size])
	return response[:size], err
}

func (s *socket) Close() error {
	if s.conn == nil {
		return nil
	}
	return s.conn.Close()
}
