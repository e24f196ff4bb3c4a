package verify_test

import (
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func TestANewRuleIsNotPassedByATableThatIsSaidToBeGone(t *testing.T) {
	const rule = "rules: [{name: sealed, devices: home, targets: {type: crypt}}]"
	home, plain := volume{"home", 1}, linearTarget(0)
	for name, end := range map[string]func(*station){
		"removed":  func(s *station) { s.machine.measure(home.remove(plain)) },
		"replaced": func(s *station) { s.activate(home, cryptTarget) },
	} {
		t.Run(name, func(t *testing.T) {
			s := trustedStation(t, verify.Config{DuplicatesLogged: true})
			s.activate(home, plain)
			end(s)
			s.quote()

			s.useRules("rules: [{name: sealed, devices: root, targets: {type: crypt}}]")
			if s.want(verify.Trusted); s.resends != 0 {
				t.Error("a rule that the past keeps has had the log sent again")
			}
			s.useRules(rule)
			s.want(verify.Unknown)
			s.quote()
			s.waive(s.want(verify.Untrusted, "rule_violated"), time.Hour)

			// What a finding tells of need not be found again.
			s.useRules(rule + "\n# Edited.")
			s.want(verify.Trusted)
		})
	}
}
