package verify

import (
	"errors"
	"fmt"

	"github.com/imaflow/imaflow/verify/internal/abridge"
)

// Abridged returns a report whose JSON is in proportion to the log. That is the report itself,
// unless its candidate tables repeat many rows: then they name the table that lists each repeat.
func (r *Report) Abridged() *Report {
	short := *r
	short.Devices = abridge.Candidates(r.Devices)
	return &short
}

// RequireAttested returns nil if a quote by the key, over the given nonce, covers every record,
// and the firmware log if there is one. Otherwise it says what is lacking.
func (r *Report) RequireAttested() error {
	switch {
	case r.AttestedRecords == 0 && (r.Records > 0 || r.Boot == nil):
		return errors.New("no record is attested")
	case r.AttestedRecords < r.Records:
		return fmt.Errorf("only %d of %d records are attested", r.AttestedRecords, r.Records)
	case r.Boot != nil && !r.Boot.Attested:
		return errors.New("the quote does not prove PCRs 0 to 9 of the firmware log")
	case !r.NonceChecked:
		return errors.New("no nonce was checked, so the quote may be of any age")
	}
	return nil
}
