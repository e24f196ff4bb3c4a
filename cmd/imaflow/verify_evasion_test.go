package main

import (
	"fmt"
	"testing"
)

func TestWaysRoundAPolicy(t *testing.T) {
	quoted := func(name, policy string) string {
		if policy != "" {
			policy = "--policy " + policy + ".yaml"
		}
		return fmt.Sprintf("--key ak.pem --nonce 01 --quote %s.msg --signature %[1]s.sig %s %[1]s.log", name, policy)
	}
	for _, c := range []verifyCase{
		{quoted("rename-repeat", "root-digest"), 1, "rule_violated", ""},
		{quoted("rename-repeat", ""), 0, "No anomalies", ""},
		{quoted("rename-repeat-required", "learned"), 1, "rule_violated", ""},
		{quoted("good", "learned"), 0, "No anomalies", ""},
		{quoted("reload", "home-fixed") + " --json", 1, `"kind":"protection_removed","severity":"critical"`, ""},
		{quoted("aggregate-reload", "home-fixed") + " --json", 1, `"kind":"protection_removed","severity":"critical"`, "required_device_missing"},
		{quoted("aggregate-reload", "home-fixed"), 1, "rule_violated", ""},
		{quoted("aggregate", "") + " --json", 0, `"present":true,"attested":true,"certain":false`, ""},
		{quoted("aggregate", ""), 0, "Record 4 is a second boot_aggregate", ""},
		{quoted("no-dm", "") + " --json", 0, `"kind":"dm_not_measured","severity":"warning"`, ""},
		{quoted("no-dm", "root-digest") + " --json", 1, `"kind":"dm_not_measured","severity":"high"`, ""},
		{quoted("integrity-recovery", "integrity"), 1, "set to protect nothing", ""},
		{quoted("multipath-empty", ""), 0, "degraded", ""},
		{quoted("reencrypt", "") + " --json", 0, `"kind":"protection_removed","severity":"warning"`, ""},
	} {
		c.run(t, "engine")
	}
}

func TestPoliciesAsPeopleBringThem(t *testing.T) {
	for _, c := range []verifyCase{
		{"--host web-1 --policy hosts-class.yaml good.log", 0, `line 4: hosts "web-[0-9]*" may select nothing: * is the only wildcard`, ""},
		{"--policy devices-comma.yaml good.log", 0, "write [root, data]", ""},
		{"--policy root-required.yaml good.log", 0, "No anomalies", "warning"},
		{"--policy root-required.yaml boot-created-root.log", 1, "dm-mod.create=", "no such device"},
		{"--json boot-created-root.log", 0, `{"name":"root","uuid":"","major":0,"minor":0,"present":true,"attested":false,"certain":false,"active":{"hash":"","complete":false`, ""},
	} {
		c.run(t, "inputs")
	}
}
