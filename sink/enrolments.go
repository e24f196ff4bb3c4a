package sink

import (
	"context"
	"strconv"
	"time"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/verify"
)

func (b *columnBuffer) Enrolment(e *verify.Enrolment) { b.enrolments.Append(e) }

func (b *lineBuffer) Enrolment(e *verify.Enrolment) {
	appendLine(&b.rows, struct {
		Type           string    `json:"type"`
		Host           string    `json:"host"`
		State          string    `json:"state"`
		EK             string    `json:"ek"`
		KeyFingerprint string    `json:"key_fingerprint"`
		Certified      bool      `json:"certified"`
		Time           time.Time `json:"time"`
	}{"enrolment", e.Host, string(e.State), e.EK.String(), e.KeyFingerprint, e.Certified, e.Time})
}

// CountPendingHosts returns how many hosts have proved an endorsement key and wait for approval.
func (c *ClickHouse) CountPendingHosts(ctx context.Context) (count int, err error) {
	if !c.access.CanRead("enrolment_rows") {
		return 0, nil
	}
	err = c.with(ctx, "count pending hosts", func(conn *native.Conn) error {
		values, err := conn.Strings(ctx, "SELECT toString(count()) FROM enrolments WHERE state = 'pending'")
		if err == nil && len(values) > 0 {
			count, err = strconv.Atoi(values[0])
		}
		return err
	})
	return count, err
}
