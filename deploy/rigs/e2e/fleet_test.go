//go:build linux

package e2e

import "testing"

// TestOneFleet shares its servers among cases that each have hosts of their own.
func TestOneFleet(t *testing.T) {
	policy := tempFile(t, "version: 1\n")
	s := startSite(t, "--store-measurements", "--policy", policy)
	for _, test := range []struct {
		name string
		run  func(*testing.T, *site)
	}{
		{"captures through kcat", capturesThroughKcat},
		{"tampering through kcat", tamperingThroughKcat},
		{"unusable messages", unusableMessages},
		{"the contract's columns", contractColumns},
		{"devices agree with dmsetup", devicesAgreeWithDmsetup},
		{"forgeries", forgeries},
		{"measurements", measurements},
		{"a key enrolled live", keyEnrolledLive},
		{"hostile text", hostileText},
		{"Kafka's codecs", kafkaCodecs},
		{"transactions", transactions},
		{"the Java producer", javaProducer},
		{"policy reload", func(t *testing.T, s *site) { policyReload(t, s, policy) }},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, s) })
	}
}
