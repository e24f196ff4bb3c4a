package verify

import "github.com/imaflow/imaflow/verify/internal/attest"

// Offer is a host's claim that its attestation key shares a TPM with an endorsement key. The caller
// challenges the host and checks its answer. The engine decides, by Standing.EK, what that is worth.
type Offer = attest.Offer

// OfferedEK is an endorsement key in an Offer.
type OfferedEK = attest.OfferedEK

// Enrolment is the pair of keys that a host has proved.
type Enrolment = attest.Enrolment

// EnrolmentObserver is an Observer that also takes part in enrolment.
type EnrolmentObserver = attest.EnrolmentOutput
