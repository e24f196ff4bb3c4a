package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	// bootPolicy is the file that systemd loads before it starts any service.
	bootPolicy = "etc/ima/ima-policy"
	// builtInRule is how the kernel shows what ima_policy=critical_data gives.
	builtInRule = "measure func=CRITICAL_DATA"
	dmRule      = builtInRule + " label=device-mapper template=ima-buf"

	loadFix = "make this the first rule of /" + bootPolicy + ", and reboot: " + dmRule
	dmFix   = "boot with ima_policy=critical_data, and " + loadFix

	replaceable = "the kernel's built-in rules measure device-mapper, but root can replace them and then change devices unseen"
)

// checkPolicy asks whether the policy measures device-mapper, and whether it will for the whole
// boot. The first policy that is loaded replaces the built-in rules. Later ones are refused, or
// appended where they cannot override it.
func (d *doctor) checkPolicy() {
	path := filepath.Join(filepath.Dir(d.Log), "policy")
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		d.checkLoadedPolicy()
		return
	}
	// Only a kernel built with CONFIG_IMA_READ_POLICY shows its policy.
	if err == nil && info.Mode()&0o400 != 0 {
		if rules, err := os.ReadFile(path); err == nil {
			d.checkShownPolicy(string(rules), info.Mode()&0o200 != 0)
			return
		}
	}
	if config, _ := d.kernelConfig(); hasOption(config, "CONFIG_IMA_WRITE_POLICY") {
		d.checkAppendablePolicy()
	} else if d.seemsToMeasure() {
		d.add("policy", Warned, "no policy has been loaded: "+replaceable, loadFix)
	}
}

func (d *doctor) checkShownPolicy(rules string, writable bool) {
	rule, problem := decidingRule(rules)
	switch {
	case problem != "":
		d.add("policy", Failed, problem, dmFix)
	case writable && rule == builtInRule:
		d.add("policy", Warned, "no policy seems to have been loaded: "+replaceable, loadFix)
	default:
		d.add("policy", Passed, "a rule measures device-mapper", "")
	}
}

// checkLoadedPolicy is for a kernel that has removed its policy file, as it does after a load.
func (d *doctor) checkLoadedPolicy() {
	rules, err := d.policyAtBoot()
	if err != nil {
		if d.seemsToMeasure() {
			d.add("policy", Warned, "a policy has replaced the built-in rules, and may not measure device-mapper: its rules are unknown, as "+err.Error(), loadFix)
		}
	} else if _, problem := decidingRule(rules); problem != "" {
		d.add("policy", Failed, "in /"+bootPolicy+", "+problem, loadFix)
	} else {
		d.add("policy", Passed, "a policy is loaded and cannot be replaced; /"+bootPolicy+" measures device-mapper", "")
	}
}

// checkAppendablePolicy is for a kernel whose policy file looks the same before and after a load.
func (d *doctor) checkAppendablePolicy() {
	if rules, err := d.policyAtBoot(); err == nil {
		if _, problem := decidingRule(rules); problem != "" {
			d.add("policy", Failed, "in /"+bootPolicy+", "+problem, loadFix)
		} else {
			d.add("policy", Warned, "/"+bootPolicy+" measures device-mapper, but this kernel does not show whether it was loaded",
				"look for \"policy update completed\" in dmesg, or build the kernel with CONFIG_IMA_READ_POLICY=y")
		}
	} else if d.seemsToMeasure() {
		d.add("policy", Warned, "no policy seems to have been loaded: "+replaceable, loadFix)
	}
}

// seemsToMeasure reports whether device-mapper was measured at some time, and fails the check if not.
func (d *doctor) seemsToMeasure() bool {
	cmdline, _ := fs.ReadFile(d.system, "proc/cmdline")
	if len(d.devices) > 0 || slices.Contains(optionValues(strings.Fields(string(cmdline)), "ima_policy"), "critical_data") {
		return true
	}
	d.add("policy", Failed, "the policy cannot be read, and neither the log nor the kernel's command line shows that it measures device-mapper", dmFix)
	return false
}

// policyAtBoot returns the rules of bootPolicy, unless it has been written since the boot.
func (d *doctor) policyAtBoot() (string, error) {
	info, err := fs.Stat(d.system, bootPolicy)
	if errors.Is(err, fs.ErrNotExist) {
		return "", errors.New("there is no /" + bootPolicy)
	} else if err != nil {
		return "", err
	}
	stat, _ := fs.ReadFile(d.system, "proc/stat")
	for line := range strings.Lines(string(stat)) {
		text, ok := strings.CutPrefix(strings.TrimSpace(line), "btime ")
		if booted, err := strconv.ParseInt(text, 10, 64); ok && err == nil && info.ModTime().Unix() > booted {
			return "", errors.New("/" + bootPolicy + " is newer than this boot")
		}
	}
	rules, err := fs.ReadFile(d.system, bootPolicy)
	return string(rules), err
}

// decidingRule returns the first rule that applies to device-mapper, as the kernel does, or what is wrong.
func decidingRule(policy string) (text, problem string) {
	for line := range strings.Lines(policy) {
		rule := strings.Fields(line)
		labels, templates := optionValues(rule, "label"), optionValues(rule, "template")
		if !slices.Contains(rule, "func=CRITICAL_DATA") || len(labels) > 0 && !slices.Contains(labels, "device-mapper") {
			continue
		}
		switch {
		case rule[0] == "dont_measure":
			return "", "a dont_measure rule excludes device-mapper"
		case rule[0] != "measure":
			continue
		case len(templates) > 0 && !slices.Contains(templates, "ima-buf") && !slices.Contains(templates, "buf"):
			return "", fmt.Sprintf("the device-mapper rule has the template %q, which leaves the tables out of the log", strings.Join(templates, "|"))
		}
		return strings.Join(rule, " "), ""
	}
	return "", "no rule measures device-mapper"
}

// optionValues returns the values of every NAME=A|B among the words.
func optionValues(words []string, name string) (values []string) {
	for _, word := range words {
		if value, ok := strings.CutPrefix(strings.ReplaceAll(word, `"`, ""), name+"="); ok {
			values = append(values, strings.Split(value, "|")...)
		}
	}
	return values
}
