package console

import (
	"context"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

type rolloutsView struct {
	Sections   []rolloutSection
	LabelNames []read.LabelName
	Outliers   uint64
}

type rolloutSection struct {
	Of, Title, Empty string
	Groups           []*rolloutGroup
}

// A rolloutGroup is the variants that compete: all kernels, all ciphers, or the root digests of one device name.
type rolloutGroup struct {
	Device string
	Rows   []rolloutRow
	// LeftOut counts the variants between the most and the least common.
	LeftOut uint64
}

type rolloutRow struct {
	read.Rollout
	// Link leads to the one host, or to the list.
	Link, List address
}

func (c *console) rollouts(ctx context.Context, p *page) error {
	p.Title, p.Section = "Rollouts", "rollouts"
	labels, err := p.Here.labels()
	if err != nil {
		return err
	}
	r, err := read.ReadRollouts(ctx, c.db, p.Now, labels, strings.ToLower(p.Here.Get("by")))
	if err != nil {
		return err
	}
	v := &rolloutsView{LabelNames: r.LabelNames, Sections: []rolloutSection{
		{Of: read.RootDigest, Title: "Root digests", Empty: "No host has a verity device."},
		{Of: read.Kernel, Title: "Kernels", Empty: "No host has sent a firmware log that names its kernel."},
		{Of: read.Cipher, Title: "Ciphers", Empty: "No host has a crypt device."},
	}}
	for _, rollout := range r.Variants {
		v.add(rollout, p.Here)
	}
	p.Pulse, p.Rollouts = r.Pulse, v
	return nil
}

func (v *rolloutsView) add(r read.Rollout, here address) {
	row := rolloutRow{Rollout: r}
	row.List = addressOf("running").With("of", r.Of).With("device", r.Device).With("value", r.Value).withAll("label", here.All("label"))
	if row.Link = row.List; r.Hosts == 1 {
		row.Link = hostAddress(r.Example)
	}
	if r.Outlier() {
		v.Outliers++
	}
	for i := range v.Sections {
		s := &v.Sections[i]
		if s.Of != r.Of {
			continue
		}
		if len(s.Groups) == 0 || s.Groups[len(s.Groups)-1].Device != r.Device {
			s.Groups = append(s.Groups, &rolloutGroup{Device: r.Device, LeftOut: r.Variants})
		}
		g := s.Groups[len(s.Groups)-1]
		g.Rows, g.LeftOut = append(g.Rows, row), g.LeftOut-1
	}
}

// runningView lists the hosts that run one variant.
type runningView struct {
	listView
	Variant read.Variant
}

func (c *console) running(ctx context.Context, p *page) error {
	p.Title, p.Section = "Where it runs", "rollouts"
	filter, err := p.Here.filter()
	if err != nil {
		return err
	}
	page, err := p.Here.page()
	if err != nil {
		return err
	}
	variant := read.Variant{Of: p.Here.Get("of"), Device: p.Here.Get("device"), Value: p.Here.Get("value")}
	if !variant.Known() {
		return badAddress("It names no root digest, kernel or cipher.")
	}
	list, err := read.ReadHostList(ctx, c.db, p.Now, variant, filter, page)
	if err != nil {
		return err
	}
	p.Pulse, p.Running = list.Pulse, &runningView{newListView(list, p.Here, page), variant}
	return nil
}
