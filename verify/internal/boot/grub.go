package boot

import (
	"bytes"
	"slices"
	"strings"
)

var (
	kernelCommands = []string{"linux", "linuxefi", "linux16"}
	initrdCommands = []string{"initrd", "initrdefi", "initrd16"}
	// otherLoaders start something other than by a linux command.
	otherLoaders = []string{"chainloader", "multiboot", "multiboot2", "legacy_kernel", "xen_hypervisor", "kfreebsd", "knetbsd", "kopenbsd"}
	// quietCommands read no file. initrdfail is a function of Ubuntu's, whose own commands are measured.
	quietCommands = []string{"echo", "set", "unset", "export", "save_env", "boot", "true", "sleep", "initrdfail"}

	cmdlinePrefixes = []string{"kernel_cmdline: ", "grub_kernel_cmdline "}
	allPrefixes     = append([]string{"grub_cmd: ", "grub_cmd "}, cmdlinePrefixes...)
)

// A command is a text that GRUB hashed into PCR 8. The prefix that it was logged with is not covered.
type command struct {
	measurement
	text, name, arguments string
}

// commands returns the texts of PCR 8, and whether every digest there has one.
func (r *reading) commands() (commands []command, whole bool) {
	whole, ends := true, r.sums(separators...)
	for _, m := range r.registers[commandPCR] {
		_, rest, _ := bytes.Cut(m.Data, []byte(" "))
		covered, ok := r.covered(m, withoutNUL(rest), rest, withoutNUL(m.Data), m.Data)
		if !ok {
			if !slices.Contains(ends, m.digest) {
				whole, r.Unexplained = false, r.Unexplained+1
			}
			continue
		}
		c := command{measurement: m, text: string(withoutNUL(covered))}
		for _, prefix := range allPrefixes {
			c.text = strings.TrimPrefix(c.text, prefix)
		}
		c.name, c.arguments, _ = strings.Cut(c.text, " ")
		commands = append(commands, c)
	}
	return commands, whole
}

func (c command) loadsKernel() bool { return slices.Contains(kernelCommands, c.name) }

// isCmdline goes by the text where it can. The logged prefix only adds to what rules judge.
func (c command) isCmdline() bool {
	return strings.IndexAny(c.text, "/(") == 0 ||
		slices.ContainsFunc(cmdlinePrefixes, func(prefix string) bool { return bytes.HasPrefix(c.Data, []byte(prefix)) })
}

// readsEnvironment reports whether the command opens grubenv, if that exists.
func (c command) readsEnvironment() bool {
	return c.name == "load_env" || strings.HasPrefix(c.text, "[ -s ") && strings.HasSuffix(c.text, "/grubenv ]")
}

func (c command) isQuiet() bool {
	return slices.Contains(quietCommands, c.name) || c.name == "[" && !slices.Contains(strings.Fields(c.arguments), "-s")
}

// GRUB quotes and escapes a command's arguments when it makes the command line of them.
var unquoted = strings.NewReplacer(`"`, "", `'`, "", `\`, "")

func (r *reading) readGRUB() {
	commands, whole := r.commands()
	first := slices.IndexFunc(commands, command.loadsKernel)
	if first < 0 {
		return
	}
	r.GRUB.LoadedKernel = true
	if slices.ContainsFunc(commands[:first], func(c command) bool { return c.name == "load_env" }) && whole {
		for _, c := range commands[:first] {
			if c.readsEnvironment() {
				r.GRUB.EnvironmentReads++
			}
		}
	}
	all, loaded := r.followLoads(commands)
	r.GRUB.ReadsLate = r.GRUB.ReadsLate || !whole
	r.findKernel(commands, first)
	// A digest with no text could be the real command line.
	if !whole {
		return
	}
	r.Cmdlines, r.cmdlineProofs = all, []PCRs{1 << commandPCR}
	if len(loaded) == 0 {
		loaded = all
	}
	if len(loaded) == 1 {
		r.Cmdline = loaded[0]
		r.takeCmdlineDigest()
	}
}

// followLoads returns every command line, and those of the kernels that GRUB went on to load.
func (r *reading) followLoads(commands []command) (all, loaded []string) {
	add := func(list []string, text string) []string {
		if slices.Contains(list, text) || len(list) > maxCmdlines {
			return list
		}
		return append(list, text)
	}
	for i := 0; i < len(commands); i++ {
		switch c := commands[i]; {
		case c.loadsKernel():
			r.GRUB.Initrds, r.GRUB.ReadsLate = 0, false
			text := c.arguments
			if i+1 < len(commands) && unquoted.Replace(commands[i+1].text) == unquoted.Replace(text) {
				i++
				text = commands[i].text
				loaded = add(loaded, text)
			}
			all = add(all, text)
		case c.isCmdline():
			all = add(all, c.text)
		case slices.Contains(otherLoaders, c.name):
			all, loaded, r.GRUB.ReadsLate = add(all, c.text), add(loaded, c.text), true
		case slices.Contains(initrdCommands, c.name):
			r.GRUB.Initrds += len(strings.Fields(c.arguments))
		case !c.isQuiet():
			r.GRUB.ReadsLate = true
		}
	}
	return all, loaded
}

// findKernel takes for the kernel the last file that was logged while the first linux command ran.
func (r *reading) findKernel(commands []command, first int) {
	ends := r.sums(separators...)
	files := slices.DeleteFunc(slices.Clone(r.registers[filePCR]), func(m measurement) bool { return slices.Contains(ends, m.digest) })
	for i, m := range files {
		during := first+1 < len(commands) && m.place < commands[first+1].place
		if m.place < commands[first].place {
			r.GRUB.KernelAt = i + 1
		} else if during {
			r.GRUB.KernelAt = i
		}
	}
}

// takeCmdlineDigest finds the kernel's own measurement of GRUB's command line among the last files.
func (r *reading) takeCmdlineDigest() {
	digests := r.loadOptions("BOOT_IMAGE=" + r.Cmdline)
	for at := max(r.GRUB.KernelAt+1, len(r.Files)-2); at < len(r.Files); at++ {
		if slices.Contains(digests, r.Files[at]) {
			r.CmdlineDigest = r.Files[at]
			r.Files = slices.Delete(r.Files, at, at+1)
			return
		}
	}
}
