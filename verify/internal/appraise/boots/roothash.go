package boots

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/cmdline"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// Devices is the appraiser of devices.
type Devices interface {
	History(*attest.Visit) (views []device.View, lossy bool)
	Large(*attest.Stream) bool
}

const (
	// maxRootAlerts bounds the anomalies about one stream's root hashes.
	maxRootAlerts = 16
	// Looking through the devices reads them all, so a host with many has that once in this time.
	largeHostPause = 10 * time.Second
)

// rootHashesOf returns the root hashes of every command line that was measured, since root can add
// a line but not take one away. A device may have any that is given for it.
func rootHashesOf(b *boot.Boot) (hashes []cmdline.RootHash) {
	if b.Cmdline != "" {
		return cmdline.RootHashes(b.Cmdline)
	}
	for _, text := range b.Cmdlines {
		hashes = append(hashes, cmdline.RootHashes(text)...)
	}
	return hashes
}

// rootState is what is remembered of a stream's root hashes.
type rootState struct {
	// wanted are those of the proven command line.
	wanted []cmdline.RootHash
	// due: the devices have yet to be looked through, as they last were at looked.
	due    bool
	looked millis.Time
	told   []uint64
}

func (s *rootState) adopt(b boot.Binding) {
	if hashes := rootHashesOf(b.Boot); b.ProvesCmdline() && hashes != nil && !slices.Equal(hashes, s.wanted) {
		s.wanted, s.due = hashes, true
	}
}

func (s *rootState) raise(v *attest.Visit, c anomaly.Cause) {
	key := c.Key()
	c.Restates, c.Quiet = true, len(s.told) == maxRootAlerts || slices.Contains(s.told, key)
	if !c.Quiet {
		s.told = append(s.told, key)
	}
	v.Raise(c)
}

// A rootCheck holds verity devices to the root hashes on the command line. It judges each load as
// it comes, and looks through the devices for what came before the command line or by a rename.
type rootCheck struct {
	devices Devices
	event   decode.Event

	// wanted are the hashes that the records are read against. They may yet turn out unproven.
	wanted   []cmdline.RootHash
	suspects []anomaly.Cause
	// mentioned and renamed say what the records have done to a device with such a hash.
	mentioned, renamed bool
}

func (r *rootCheck) begin(wanted []cmdline.RootHash) {
	r.wanted, r.suspects, r.mentioned, r.renamed = wanted, nil, false, false
}

func (r *rootCheck) names(name string) bool {
	return slices.ContainsFunc(r.wanted, func(h cmdline.RootHash) bool { return h.Device == name })
}

func (r *rootCheck) read(records attest.Records) {
	for i := 0; r.wanted != nil && i < records.Len(); i++ {
		facts, record := &records.Facts[i], &records.List[i]
		payload := facts.Content.Buffer
		if !facts.Content.DM || record.Violation || !facts.DigestOK() ||
			!bytes.Contains(payload, []byte("name=root")) && !bytes.Contains(payload, []byte("name=usr")) ||
			r.event.Unmarshal(facts.Content.Name, payload) != nil {
			continue
		}
		name := string(r.event.Device.Name)
		r.mentioned = r.mentioned || r.names(name)
		r.renamed = r.renamed || r.event.Kind == decode.Rename && r.names(string(r.event.NewName))
		if r.event.Kind == decode.Load {
			r.readLoad(name, records.First+uint64(i), record.PCR)
		}
	}
}

func (r *rootCheck) readLoad(name string, number uint64, index uint32) {
	for i := range r.event.Targets {
		target := &r.event.Targets[i]
		digest, _ := target.Attr("root_digest")
		c, differs := r.compare(name, string(target.Name), string(digest))
		if !differs || slices.ContainsFunc(r.suspects, func(other anomaly.Cause) bool { return other.Which == c.Which }) {
			continue
		}
		if len(r.suspects) == maxRootAlerts {
			r.renamed = true
			return
		}
		c.Record, c.PCR, c.InPCR = number, index, true
		r.suspects = append(r.suspects, c)
	}
}

// compare judges one target of the device of that name.
func (r *rootCheck) compare(name, kind, digest string) (c anomaly.Cause, differs bool) {
	found, has := strings.ToLower(digest), fmt.Sprintf("the root digest %.130q", digest)
	if kind != "verity" {
		found, has = "no verity", fmt.Sprintf("a target of type %.40q, not verity", kind)
	}
	at := slices.IndexFunc(r.wanted, func(h cmdline.RootHash) bool { return h.Device == name })
	if at < 0 || slices.ContainsFunc(r.wanted, func(h cmdline.RootHash) bool { return h.Device == name && h.Digest == found && kind == "verity" }) {
		return c, false
	}
	wanted := r.wanted[at]
	return anomaly.Cause{
		Kind: anomaly.RootHashMismatch, Device: name, Which: name + " " + found,
		Details: map[string]string{"parameter": wanted.Parameter, "found": found, "wanted": wanted.Digest},
		Message: fmt.Sprintf("Device %q has %s, but the kernel command line gives it %s=%.130q. The host does not run the image that it booted for: investigate it.",
			name, has, wanted.Parameter, wanted.Digest),
	}, true
}

// end raises what the records have shown. With mayLook, it also looks through the devices if that is due.
func (r *rootCheck) end(v *attest.Visit, s *rootState, mayLook bool) {
	if slices.Equal(r.wanted, s.wanted) {
		for _, c := range r.suspects {
			s.raise(v, c)
		}
	}
	s.due = s.due || r.renamed || r.mentioned && s.told != nil
	if r.wanted = s.wanted; s.due && mayLook && (!r.devices.Large(v.Stream) || v.Now.Since(s.looked) >= largeHostPause) {
		s.looked, s.due = v.Now, !r.lookThrough(v, s, true)
	}
}

// lookThrough judges every table that such a device may have. It reports false if it left out a
// mismatch that waits for its quote.
func (r *rootCheck) lookThrough(v *attest.Visit, s *rootState, attestedOnly bool) (done bool) {
	views, _ := r.devices.History(v)
	done, current := true, map[string]bool{}
	for i := range views {
		d := &views[i]
		for _, c := range r.mismatches(d, slices.Concat(d.Candidates[:len(d.Candidates)-d.Foreign], []*device.TableView{d.Active, d.Inactive})) {
			if done = done && d.Attested; d.Attested || !attestedOnly {
				c.Record, c.PCR, c.Attested = d.Record, pcr.IMA, d.Attested
				s.raise(v, c)
			}
		}
		current[d.Name] = current[d.Name] || d.Present && r.mismatches(d, []*device.TableView{d.Active}) != nil
	}
	v.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		switch {
		case e.Kind != anomaly.RootHashMismatch || !v.Stream.Holds(e):
			return finding.Unchanged
		case current[c.Device]:
			return finding.Holds
		}
		return finding.Gone
	})
	return done
}

func (r *rootCheck) mismatches(d *device.View, tables []*device.TableView) (causes []anomaly.Cause) {
	for _, name := range append([]string{d.Name}, d.OtherNames...) {
		for i := 0; r.names(name) && i < len(tables); i++ {
			for j := 0; tables[i] != nil && j < len(tables[i].Targets) && len(causes) < maxRootAlerts; j++ {
				target := &tables[i].Targets[j]
				if c, differs := r.compare(name, target.Type, target.Attrs["root_digest"]); differs {
					causes = append(causes, c)
				}
			}
		}
	}
	return causes
}
