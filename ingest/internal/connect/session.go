package connect

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol/saslauthenticate"
	"github.com/segmentio/kafka-go/protocol/saslhandshake"
	"github.com/segmentio/kafka-go/sasl"
)

const renewTimeout = 10 * time.Second

// session is an authenticated connection. A broker that limits a session's life closes the
// connection at the first request after its end, unless that request starts a new session (KIP-368).
// So a session that is near its end, or past it, is renewed before the next request.
type session struct {
	*link
	mechanism sasl.Mechanism
	// renewAt is zero for a session that does not end.
	renewAt time.Time

	requests, answers frames
	readDeadline      atomic.Pointer[time.Time]
}

func (s *session) authenticate(ctx context.Context) error {
	started := time.Now()
	// The credentials come first, because getting them can take longer than a broker waits.
	conversation, data, err := s.mechanism.Start(sasl.WithMetadata(ctx, &s.broker))
	if err != nil {
		return err
	}
	offer, err := ask[*saslhandshake.Response](ctx, s.link, &saslhandshake.Request{Mechanism: s.mechanism.Name()})
	if err != nil {
		return err
	}
	if offer.ErrorCode != 0 {
		return fmt.Errorf("%w; the broker offers %q", kafka.Error(offer.ErrorCode), offer.Mechanisms)
	}
	for done := false; !done; {
		answer, err := ask[*saslauthenticate.Response](ctx, s.link, &saslauthenticate.Request{AuthBytes: data})
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return kafka.SASLAuthenticationFailed // Some brokers refuse by hanging up.
		case err != nil:
			return err
		case answer.ErrorCode != 0:
			return fmt.Errorf("%w: %s", kafka.Error(answer.ErrorCode), answer.ErrorMessage)
		}
		s.renewAt = time.Time{}
		if life := time.Duration(min(answer.SessionLifetimeMs, math.MaxInt32)) * time.Millisecond; life > 0 {
			// Jitter keeps the connections that were opened together from renewing together.
			s.renewAt = started.Add(life/10*7 + rand.N(life/10))
		}
		if done, data, err = conversation.Next(ctx, answer.AuthBytes); err != nil {
			return err
		}
	}
	return nil
}

// Write relies on every request getting an answer, so producers must ask for acknowledgements.
func (s *session) Write(p []byte) (int, error) {
	quiet := s.requests.between() && s.requests.whole.Load() == s.answers.whole.Load()
	if quiet && !s.renewAt.IsZero() && time.Now().After(s.renewAt) {
		if err := s.renew(); err != nil {
			_ = s.Close()
			return 0, fmt.Errorf("cannot renew the SASL session: %w", err)
		}
	}
	s.requests.count(p)
	return s.Conn.Write(p)
}

func (s *session) renew() error {
	// kafka-go may have left the deadline of an earlier answer in place.
	if err := s.Conn.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), renewTimeout)
	defer cancel()
	if err := s.authenticate(ctx); err != nil {
		return err
	}
	if deadline := s.readDeadline.Load(); deadline != nil {
		return s.Conn.SetReadDeadline(*deadline)
	}
	return nil
}

func (s *session) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	s.answers.count(p[:n])
	return n, err
}

func (s *session) SetDeadline(t time.Time) error {
	s.readDeadline.Store(&t)
	return s.Conn.SetDeadline(t)
}

func (s *session) SetReadDeadline(t time.Time) error {
	s.readDeadline.Store(&t)
	return s.Conn.SetReadDeadline(t)
}

// frames counts the messages that pass in one direction. Each starts with its size, in four bytes.
type frames struct {
	whole atomic.Int64
	// sizeBytes is how much of the current message's size has passed. After that, left counts down.
	sizeBytes int
	left      int64
}

func (f *frames) between() bool { return f.sizeBytes == 0 }

func (f *frames) count(p []byte) {
	for len(p) > 0 {
		n := int64(1)
		if f.sizeBytes < 4 {
			f.sizeBytes, f.left = f.sizeBytes+1, f.left<<8|int64(p[0])
		} else {
			n = min(f.left, int64(len(p)))
			f.left -= n
		}
		if p = p[n:]; f.sizeBytes == 4 && f.left == 0 {
			f.sizeBytes = 0
			f.whole.Add(1)
		}
	}
}
