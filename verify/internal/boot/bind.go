package boot

import (
	"bytes"
	"crypto"
	"fmt"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// bootPhases are what systemd extends PCR 11 with, in order.
var bootPhases = []string{"enter-initrd", "leave-initrd", "sysinit", "ready", "shutdown", "final"}

const (
	exitInvoked   = "Exit Boot Services Invocation"
	exitSucceeded = "Exit Boot Services Returned with Success"
	exitFailed    = "Exit Boot Services Returned with Failure"
)

// unloggedExits are what some firmware extends PCR 5 with and does not log.
var unloggedExits = [][]string{
	nil,
	{exitInvoked, exitSucceeded},
	{exitInvoked, exitFailed},
	{exitInvoked, exitFailed, exitSucceeded},
	{exitInvoked, exitFailed, exitInvoked, exitSucceeded},
}

// A Binding is a Boot with how much of it is proven.
type Binding struct {
	*Boot
	// Bound are the registers whose events are proven. Rules may rest on no others.
	Bound PCRs
	// Quoted is false for a log that is taken as it stands, with every register counted as Bound.
	Quoted bool
	// unsettled: the kernel vouches for PCR 9, but the quote leaves open what parameters its loader gave
	// it. Those can keep IMA from starting and let root write boot_aggregate, so PCR 9 is not Bound.
	unsettled bool
}

// Attested reports whether a quote proves PCRs 0 to 9.
func (b Binding) Attested() bool { return b.Quoted && (b.Bound.Has(AggregatedPCRs) || b.unsettled) }

// ProvesCmdline reports whether the registers that Cmdlines rest on are bound.
func (b Binding) ProvesCmdline() bool {
	return slices.ContainsFunc(b.cmdlineProofs, b.Bound.Has)
}

// Compare orders two bindings of one boot by how much they show. Anyone can send a genuine log
// with its text spoilt, and that must not displace a whole one.
func (b Binding) Compare(other Binding) int {
	rank := func(b Binding) []int {
		return []int{b.Bound.count(), -b.Unexplained, min(len(b.Cmdlines), 1), min(len(b.CmdlineDigest), 1)}
	}
	return slices.Compare(rank(b), rank(other))
}

// A Mismatch says why a log is not that of the boot that was quoted.
type Mismatch struct {
	// Reason completes the sentence "The firmware log ...".
	Reason        string
	Found, Wanted string
	// PCRs are those that differ. There are none if only boot_aggregate does.
	PCRs PCRs
	// LacksAggregate means that boot_aggregate could have vouched for them.
	LacksAggregate bool
	// HidesKernel means that only PCR 9 differs, and nothing else shows the kernel that could vouch for it.
	HidesKernel bool
}

// Unquoted takes a claim as it stands, after comparing it with IMA's boot_aggregate, if that is given.
func (c Claim) Unquoted(aggregate Digest) (Binding, *Mismatch) {
	if len(c) == 0 {
		return Binding{Boot: new(Boot)}, nil
	}
	return Binding{Boot: c[0], Bound: AllPCRs}, c.crossCheck(aggregate)
}

// Explains reports whether boot_aggregate is the hash of the log's replay.
func (c Claim) Explains(aggregate Digest) bool {
	return slices.ContainsFunc(c, func(b *Boot) bool { return b.aggregated(aggregate) != 0 })
}

// crossCheck catches events that were added after IMA started, and a log of another boot.
func (c Claim) crossCheck(aggregate Digest) *Mismatch {
	at := slices.IndexFunc(c, func(b *Boot) bool { return b.Bank.Size() == len(aggregate) })
	if at < 0 || c.Explains(aggregate) {
		return nil
	}
	return &Mismatch{
		Reason: "does not replay to the IMA log's boot_aggregate, so the two are of different boots or one was changed",
		Found:  c[at].aggregate(c[at].Values[bootManagerPCR], filePCR).String(), Wanted: aggregate.String(),
	}
}

// aggregated returns the registers that boot_aggregate is the hash of, or none.
func (b *Boot) aggregated(aggregate Digest) PCRs {
	for _, exit := range unloggedExits {
		// Kernels hash PCRs 0-7, and since 5.8 also 8 and 9 unless the hash is SHA-1.
		for _, last := range [...]int{filePCR, secureBootPCR} {
			if b.aggregate(b.extend(b.Values[bootManagerPCR], exit...), last) == aggregate {
				return 1<<(last+1) - 1
			}
		}
	}
	return 0
}

func (b *Boot) aggregate(bootManager Digest, last int) Digest {
	values := b.Values
	values[bootManagerPCR] = bootManager
	var all strings.Builder
	for _, value := range values[:last+1] {
		all.WriteString(string(value))
	}
	return Sum(b.Bank, all.String())
}

func (b *Boot) extend(value Digest, texts ...string) Digest {
	for _, text := range texts {
		value = Sum(b.Bank, string(value+Sum(b.Bank, text)))
	}
	return value
}

// reaches reports whether a register can hold a value with no more than constants added to the log's events.
func (b *Boot) reaches(index uint32, quoted Digest) bool {
	endings := [][]string{nil}
	switch index {
	case bootManagerPCR:
		endings = unloggedExits
	case sectionPCR:
		// An initrd without systemd leaves out the first two phases.
		for _, first := range [...]int{0, 2} {
			for end := first + 1; end <= len(bootPhases); end++ {
				endings = append(endings, bootPhases[first:end])
			}
		}
	}
	return slices.ContainsFunc(endings, func(ending []string) bool {
		value := b.extend(b.Values[index], ending...)
		return value == quoted || b.extend(value, osSeparator) == quoted
	})
}

// compare returns the registers that a quote selects in the boot's bank, and those of them that agree.
func (b *Boot) compare(quoted pcr.Values) (selected, equal PCRs) {
	for _, index := range AllPCRs.List() {
		if value := quoted.Find(b.Bank, index); value != nil {
			selected |= 1 << index
			if b.reaches(index, Digest(value)) {
				equal |= 1 << index
			}
		}
	}
	return selected, equal
}

// Bind compares a claim with the values of a quote that is known to be good. aggregate is the
// digest in the IMA log's first record if that quote attests it, and otherwise empty.
func (c Claim) Bind(quoted pcr.Values, aggregate Digest) (Binding, *Mismatch) {
	best, _ := c.Unquoted("")
	best.Bound, best.Quoted = 0, true
	for _, bank := range preferredBanks {
		binding, mismatch := c.bindBank(bank, quoted, aggregate)
		if mismatch != nil {
			return Binding{Boot: binding.Boot, Quoted: true}, mismatch
		}
		if binding.Bound.count() > best.Bound.count() && (bank != crypto.SHA1 || !best.Attested()) {
			best = binding
		}
	}
	// The bank that the quote proves must answer for itself, not leave it to another reading of the log.
	checked := c
	if best.Bound != 0 && best.Bank.Size() == len(aggregate) {
		checked = Claim{best.Boot}
	}
	if mismatch := checked.crossCheck(aggregate); mismatch != nil {
		return Binding{Boot: best.Boot, Quoted: true}, mismatch
	}
	return best, nil
}

// Expect compares a claim with values that no quote signs. A bank of zeros is taken to be inactive.
func (c Claim) Expect(values pcr.Values, aggregate Digest) *Mismatch {
	active := slices.DeleteFunc(slices.Clone(values), func(v pcr.Value) bool {
		return !slices.ContainsFunc(values, func(other pcr.Value) bool {
			return other.Bank == v.Bank && other.Index < pcrCount && len(bytes.Trim(other.Value, "\x00")) > 0
		})
	})
	_, mismatch := c.Bind(active, aggregate)
	if mismatch != nil {
		mismatch.Reason = strings.Replace(mismatch.Reason, "the quote", "the expected values", 1)
	}
	return mismatch
}

// bindBank binds the first boot in a bank that the quote agrees with, or says why the first of all does not.
func (c Claim) bindBank(bank crypto.Hash, quoted pcr.Values, aggregate Digest) (refused Binding, why *Mismatch) {
	for _, b := range c {
		if b.Bank != bank {
			continue
		}
		binding, mismatch := b.bind(quoted, aggregate, c.Explains(aggregate))
		if mismatch == nil {
			return binding, nil
		}
		if why == nil {
			refused, why = binding, mismatch
		}
	}
	return refused, why
}

func (b *Boot) bind(quoted pcr.Values, aggregate Digest, explained bool) (Binding, *Mismatch) {
	selected, equal := b.compare(quoted)
	binding := Binding{Boot: b, Bound: equal, Quoted: true}
	// Userspace has uses of its own for 11 and 13, and for 12 and 14 where no loader has any.
	strict := earlyPCRs | b.Extended&(1<<parameterPCR|MOKPCRs)
	if wrong := selected &^ equal & strict; wrong != 0 {
		return binding, b.mismatch(quoted, wrong, "")
	}
	if !(selected &^ equal).Has(1 << filePCR) {
		return binding, nil
	}
	// Userspace may have moved PCR 9 on, and boot_aggregate is the kernel's word for what it held
	// before. That counts only if the quote itself proves which kernel gave it.
	switch {
	case !equal.Has(earlyPCRs):
		return binding, nil
	case !b.KernelInApplications():
		mismatch := b.mismatch(quoted, 1<<filePCR, ", which alone shows the kernel of this boot")
		mismatch.HidesKernel = true
		return binding, mismatch
	case b.aggregated(aggregate).Has(1 << filePCR):
		if binding.unsettled = !b.GRUB.LoadedKernel && !equal.Has(1<<parameterPCR); !binding.unsettled {
			binding.Bound |= 1 << filePCR
		}
	case !explained:
		mismatch := b.mismatch(quoted, 1<<filePCR, ", and no boot_aggregate in an IMA log vouches for it")
		mismatch.LacksAggregate = true
		return binding, mismatch
	}
	return binding, nil
}

func (b *Boot) mismatch(quoted pcr.Values, wrong PCRs, remark string) *Mismatch {
	first := wrong.List()[0]
	return &Mismatch{
		Reason: fmt.Sprintf("does not replay to the quote in %s %s%s", pcr.Name(b.Bank), wrong, remark),
		Found:  b.Values[first].String(), Wanted: Digest(quoted.Find(b.Bank, first)).String(), PCRs: wrong,
	}
}

// String returns the form "PCR 4" or "PCRs 4, 9".
func (p PCRs) String() string {
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(p.List()), "[]"), " ", ", ")
	if p.count() == 1 {
		return "PCR " + list
	}
	return "PCRs " + list
}
