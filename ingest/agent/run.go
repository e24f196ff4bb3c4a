package agent

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/agent/internal/state"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
	"github.com/imaflow/imaflow/ingest/internal/control"
)

const (
	firstBackoff = 250 * time.Millisecond
	lastBackoff  = 20 * time.Second
	// onceAttempts rides out about ten seconds, enough for a change of leader.
	onceAttempts = 7
	// beaconWait lets Once be fresh when it starts together with the first processor.
	beaconWait   = 3 * time.Second
	drainTimeout = 3 * time.Second
)

type agent struct {
	Config
	producer *ingest.Producer
	control  *control.Subscriber
	tpm      *tpm.TPM
	log      *follow.Log
	unlock   func()

	// state is the present one, and saved the one in the directory.
	state, saved state.State
	resendWanted bool
	boot         bootRequests
	live         liveSender
	enroller     enroller

	polled           time.Time
	nextPoll         time.Time
	nextMessage      time.Time
	quotedPlainNonce bool
	keyChecked       bool
	// updates is the TPM's count from before the last quote, and rechecks how many polls will compare it.
	updates  uint32
	rechecks int

	shipping, polling, quoting, saving problem
}

// Run sends the host's log as it grows, until ctx ends. It returns an error only if it cannot
// start: after that it waits for an unreachable broker, and goes on without a failing TPM.
func Run(ctx context.Context, config Config) error {
	a, err := start(config)
	if err != nil {
		return err
	}
	defer a.close()
	for failures := 0; ctx.Err() == nil; {
		err := a.step(ctx, failures > 0)
		if ctx.Err() != nil {
			break
		}
		a.shipping.report(a.Logger, err, "cannot send the log; trying again", "sending again")
		if err != nil {
			sleep(ctx, backoff(failures))
			failures++
			continue
		}
		failures = 0
		sleep(ctx, min(a.PollInterval, time.Until(a.nextMessage), time.Until(a.nextPoll)))
	}
	a.drain(ctx)
	return nil
}

// Once sends what is new in the log with one quote, fresh if a processor is running. A TPM that
// is present but fails is an error, once the log has been sent. It enrols first if it is asked to.
func Once(ctx context.Context, config Config) error {
	a, err := start(config)
	if err != nil {
		return err
	}
	defer a.close()
	a.awaitBeacon(ctx)
	for failures := 0; ; failures++ {
		if err = a.step(ctx, true); err == nil {
			break
		}
		if failures+1 == onceAttempts || !errors.As(err, new(sendError)) || ctx.Err() != nil {
			return err
		}
		a.shipping.report(a.Logger, err, "cannot send the log; trying again", "")
		sleep(ctx, backoff(failures))
	}
	if err := a.finishEnrolment(ctx); err != nil {
		return err
	}
	quoted := a.quoting.err == nil
	a.Logger.Info("sent", "records", a.state.Sent.Records, "quoted", quoted, "fresh", quoted && !a.quotedPlainNonce)
	if errors.Is(a.quoting.err, fs.ErrNotExist) {
		return nil
	}
	return a.quoting.err
}

func start(config Config) (*agent, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	if _, err := config.readEKCertificates(); err != nil {
		return nil, err
	}
	a := &agent{Config: config, tpm: config.tpm()}
	if a.unlock, err = state.Lock(a.StateDir); err != nil {
		return nil, err
	}
	if err := a.restore(); err != nil {
		a.close()
		return nil, err
	}
	a.producer = ingest.NewProducer(a.Cluster)
	a.control = control.NewSubscriber(a.Cluster, a.Host, a.state.Resend.Answered)
	a.control.IgnoreOffersBefore(a.state.Offered)
	a.control.Await(strings.Fields(a.state.Awaited))
	a.Logger.Info("following the log", "host", a.Host, "boot_id", a.state.BootID, "next_record", a.state.Sent.Records+1)
	return a, nil
}

func (a *agent) restore() (err error) {
	if a.state, err = state.Load(a.StateDir); errors.Is(err, state.ErrDamaged) {
		a.Logger.Warn("starting from record 1", "error", err)
	} else if err != nil {
		return err
	}
	a.enroller.introduced = a.state.Sent.Records > 0
	if err := a.openLog(); err != nil {
		return err
	}
	// Reading and saving now turns a wrong file or directory into an error at start-up.
	if _, err := a.log.Fill(1); err != nil && len(a.log.Pending()) == 0 {
		return err
	}
	return a.save()
}

func (a *agent) close() {
	if a.producer != nil {
		a.producer.Close()
		a.control.Close()
	}
	if a.log != nil {
		a.log.Close()
	}
	a.unlock()
}

// step sends a message if one is due.
func (a *agent) step(ctx context.Context, due bool) error {
	a.lookForReading()
	due = due || a.log == nil || !time.Now().Before(a.nextMessage) || len(a.log.Pending()) > 0 || a.log.Changed() || a.extended(ctx)
	if due {
		if err := a.openLog(); err != nil {
			return err
		}
	}
	if !time.Now().Before(a.nextPoll) || due && time.Since(a.polled) > pollBeforeQuote {
		a.poll(ctx)
	}
	if a.resendWanted && resendAllowed(a.state.Resend, a.ResendInterval, time.Now()) {
		if err := a.rewind(); err != nil {
			return err
		}
		due = true
	}
	if a.boot.answer(a.ResendInterval, time.Now()) {
		a.state.BootSent, due = false, true
	}
	answered, err := a.enrol(ctx)
	if err != nil {
		return err
	}
	if due || answered || a.liveDue() || a.quotedPlainNonce && a.control.Beacon(a.MaxBeaconAge) != nil {
		return a.ship(ctx)
	}
	return nil
}

// drain sends the last records of a host that is shutting down, which no later boot can.
func (a *agent) drain(ctx context.Context) {
	if a.log == nil || a.shipping.err != nil || len(a.log.Pending()) == 0 && !a.log.Changed() {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	err := a.openLog()
	if err == nil {
		err = a.ship(ctx)
	}
	a.shipping.report(a.Logger, err, "stopping with records unsent", "")
}

// backoff is jittered so that a fleet does not return to a broker all at once.
func backoff(failures int) time.Duration {
	longest := min(firstBackoff<<min(failures, 16), lastBackoff)
	return longest/2 + rand.N(longest/2)
}

// soonerThan returns a time up to a tenth short of the interval, so that hosts drift apart.
func soonerThan(interval time.Duration) time.Time {
	return time.Now().Add(interval - rand.N(interval/10+1))
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// problem logs a lasting error when it starts, now and then, and when it ends.
type problem struct {
	err    error
	logged time.Time
}

func (p *problem) report(log *slog.Logger, err error, failing, recovered string) {
	const reminder = 10 * time.Minute
	switch {
	case err != nil && (p.err == nil || time.Since(p.logged) > reminder):
		log.Warn(failing, "error", err)
		p.logged = time.Now()
	case err == nil && p.err != nil:
		log.Info(recovered)
	}
	p.err = err
}
