package sink

import (
	"context"
	"strings"
	"time"

	"github.com/imaflow/imaflow/decode/ek"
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

// PendingHosts returns the hosts that wait for approval, each with the endorsement key that it has proved.
func (c *ClickHouse) PendingHosts(ctx context.Context) (map[string]ek.Fingerprint, error) {
	pending := make(map[string]ek.Fingerprint)
	if !c.access.CanRead("enrolment_rows") {
		return pending, nil
	}
	return pending, c.with(ctx, "read pending hosts", func(conn *native.Conn) error {
		rows, err := conn.Strings(ctx, "SELECT concat(ek, ' ', host) FROM enrolments WHERE state = 'pending'")
		for _, row := range rows {
			digits, host, _ := strings.Cut(row, " ")
			pending[host], _ = parseEK(digits)
		}
		return err
	})
}
