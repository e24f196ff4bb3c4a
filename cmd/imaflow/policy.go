package main

import (
	"errors"
	"fmt"
)

func init() {
	register("policy", "Write a policy from a known-good host, check one, or try one on the fleet.", &policyCommand{})
}

type policyCommand struct {
	Learn policyLearnCommand `cmd:"" help:"Print a policy that holds hosts to the devices and the boot in known-good logs."`
	Check policyCheckCommand `cmd:"" help:"Check that a policy file is valid."`
	Try   policyTryCommand   `cmd:"" help:"Show which hosts of the fleet a policy would turn, and why."`
}

type policyCheckCommand struct {
	File string `arg:"" help:"A policy, as YAML or a Keylime dm_policy."`
}

func (c *policyCheckCommand) Help() string {
	return "Exits 0 if the policy is valid, else 2 with the line of each mistake. To try it on a log, use imaflow verify --policy."
}

func (c *policyCheckCommand) Run() error {
	if c.File == "" {
		return errors.New("the policy's file name is empty")
	}
	policy, err := loadPolicy(c.File)
	if err != nil {
		return err
	}
	_, err = fmt.Printf("Valid: %s.\n", policy)
	return err
}
