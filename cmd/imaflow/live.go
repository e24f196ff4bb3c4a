package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/imaflow/imaflow/verify"
)

// printLive counts the devices that are as the log says, and lists the others.
func printLive(w io.Writer, devices []verify.LiveDevice) {
	if devices == nil {
		return
	}
	var others []string
	for _, d := range devices {
		if d.State == "agrees" {
			continue
		}
		found := "has no table"
		switch {
		case !d.Present:
			found = "does not exist"
		case len(d.Tables) > 0:
			found = "has table " + strings.Join(d.Tables[:min(len(d.Tables), shortList)], " or ")
		case len(d.TargetNames) > 0:
			found = fmt.Sprintf("has %s, the first %s", count(uint64(len(d.TargetNames)), "target"), d.TargetNames[0])
		}
		others = append(others, fmt.Sprintf("  %-10s %s\n", d.State, printable(d.Name+" "+found)))
	}
	fmt.Fprintf(w, "\nLive status, as reported and not attested: %d of %s as the log says.\n%s",
		len(devices)-len(others), count(uint64(len(devices)), "device"), strings.Join(others, ""))
}
