package demo

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

const (
	patience = time.Minute
	// quoteInterval is how often the hosts report while the demo stays up.
	quoteInterval = 30 * time.Second
)

// stream sends the fleet's first rounds, and returns the anomaly topic's content once all are stored.
func stream(ctx context.Context, link *link, fleet *fleet) (anomalies []verify.Anomaly, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	fmt.Fprintf(os.Stderr, "Sending %d messages to %s...\n", roundCount*simulatedHosts+len(captureHosts), ingest.TopicLogs)
	for number := range roundCount {
		if number == roundCount-1 {
			if err := pause(ctx, attestWithin+50*time.Millisecond); err != nil {
				return nil, err
			}
		}
		if err := sendRound(ctx, link, fleet, number); err != nil {
			return nil, err
		}
	}
	if err := link.awaitProcessor(ctx); err != nil {
		return nil, err
	}
	err = readNew(ctx, link, ingest.TopicAnomalies, func(a verify.Anomaly) { anomalies = append(anomalies, a) })
	return anomalies, err
}

// sendRound has the simulated hosts quote over the newest beacon, as agents do.
func sendRound(ctx context.Context, link *link, fleet *fleet, number int) error {
	beacon, err := link.newestBeacon(ctx)
	if err != nil {
		return fmt.Errorf("waiting for a beacon: %w", err)
	}
	fleet.simulated.SetBeacon(beacon)
	return link.send(ctx, fleet.round(number)...)
}

// keepReporting sends a round now and then until ctx ends, since trust runs out without fresh quotes.
func keepReporting(ctx context.Context, link *link, fleet *fleet) (err error) {
	for number := roundCount; err == nil; number++ {
		if err = pause(ctx, quoteInterval); err == nil {
			err = sendRound(ctx, link, fleet, number)
		}
	}
	return err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// poll calls done until it says so or fails.
func poll(ctx context.Context, done func() (bool, error)) error {
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := pause(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}
