package verify_test

import (
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

var listedEK = [sha256.Size]byte{1}

// endorsedStation is a listed host that has proved its key.
func endorsedStation(t *testing.T) *station {
	s := newStation(t, verify.Config{})
	s.key, s.standing = nil, verify.Standing{Listed: true, EK: listedEK}
	s.review()
	s.rotateKey()
	s.prove(listedEK)
	return s
}

// rotateKey gives the machine a new primary key of the endorsement hierarchy, named as TPM 2.0 Part 1 says.
func (s *station) rotateKey() {
	name := func(parts ...[]byte) []byte {
		sum := sha256.Sum256(slices.Concat(parts...))
		return append([]byte{0, 0x0b}, sum[:]...)
	}
	s.machine.private = newMachine().private
	s.machine.qualifiedName = name([]byte{0x40, 0, 0, 0x0b}, name(s.machine.publicArea()[2:]))
}

func (s *station) prove(ek [sha256.Size]byte) {
	offer := &verify.Offer{Key: s.machine.publicArea(), EKs: []verify.OfferedEK{{Fingerprint: ek}}, Challenged: s.now.Add(time.Millisecond)}
	s.take(verify.Batch{BootID: s.bootID(), FirstRecord: 1, Offer: offer})
}

// quoteNamingKey sends the key along, as the agent does.
func (s *station) quoteNamingKey() {
	b := s.quoted(s.now)
	b.OfferedKey = s.machine.publicArea()
	s.take(b)
}

func (s *station) wantRefusals(want int) {
	s.t.Helper()
	if got := ofKind(s.anomalies, "enrolment_refused"); len(got) != want {
		s.t.Errorf("want %d refusals, got %+v", want, got)
	}
}

func TestARotatedKeyRestartsNoGrace(t *testing.T) {
	s := endorsedStation(t)
	s.useRules("rules: [{name: needed, devices: data, required: true, grace: 1m}]")
	s.quote()
	s.want(verify.Unknown)
	s.pass(time.Minute)
	s.rotateKey()
	s.prove(listedEK)
	s.sent = 0
	b := s.quoted(s.now)
	b.BootID = "claimed"
	b.Evidence, b.Beacon, b.BeaconTime = s.machine.quoteOver(nonceFor(s.now, b.BootID), 10), true, s.now
	s.take(b)
	s.wantStatus(verify.Attested, 3)
	s.want(verify.Untrusted, "required_device_missing")
}

func TestRecordsThatWereSetAsideAreJudgedOnceTheKeyIsProved(t *testing.T) {
	s := endorsedStation(t)
	s.quoteNamingKey()
	s.rotateKey()
	s.activate(volume{"swap", 2}, nullCipher)
	s.quoteNamingKey()
	s.prove(listedEK)
	s.quoteNamingKey()
	s.quote()
	s.want(verify.Untrusted, "weak_cipher")
	s.pass(time.Hour)
	s.wantRefusals(0)
}

func TestAKeyThatIsNeverProvedGivesNoTimeAndIsReported(t *testing.T) {
	s := endorsedStation(t)
	s.quoteNamingKey()
	s.want(verify.Trusted)
	until, own := s.verdict().ValidUntil, *s.machine
	s.rotateKey()
	s.quoteNamingKey()
	s.want(verify.Trusted)

	// The request for an offer reaches the real host too, whose answer excuses nobody.
	*s.machine = own
	s.prove(listedEK)
	if got := s.verdict().ValidUntil; !got.Equal(until) || s.host.Status().Deadline.IsZero() {
		t.Errorf("trusted until %v, want %v; the deadline is %v", got, until, s.host.Status().Deadline)
	}
	s.pass(9 * time.Minute)
	s.wantRefusals(0)
	s.pass(time.Minute)
	s.wantRefusals(1)
	s.want(verify.Unknown)
	s.quoteNamingKey()
	s.want(verify.Trusted)
}

func TestTrustEndsWithTheListedEK(t *testing.T) {
	for name, standing := range map[string]verify.Standing{"changed": {Listed: true, EK: [sha256.Size]byte{2}}, "blank": {Listed: true}, "gone": {}} {
		t.Run(name, func(t *testing.T) {
			s := endorsedStation(t)
			s.quoteNamingKey()
			s.want(verify.Trusted)
			s.standing = standing
			s.review()
			s.want(verify.Unknown)
			s.prove(listedEK)
			s.quoteNamingKey()
			s.want(verify.Unknown, "key_unknown")
			// A new board's proof does not bring back the old one's quote.
			s.standing = verify.Standing{Listed: true, EK: [sha256.Size]byte{2}}
			s.review()
			s.rotateKey()
			s.prove(s.standing.EK)
			s.want(verify.Unknown, "key_unknown")
		})
	}
}
