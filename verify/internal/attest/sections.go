package attest

import "github.com/imaflow/imaflow/verify/internal/wire"

// A Tag names an appraiser's section of a checkpoint. A tag that was released keeps its meaning.
type Tag uint8

// A Section is what one appraiser remembers of a host or of a stream.
type Section interface {
	Encode(w *wire.Writer)
	Decode(r *wire.Reader)
	// Size returns about the bytes of memory that it takes.
	Size() int
}

// A Layout says how to make one appraiser's sections, so that a checkpoint can be read into them.
type Layout struct {
	Tag Tag
	// Either is nil if the appraiser keeps nothing there.
	NewHostSection, NewStreamSection func() Section
}

// Sections holds the appraisers' sections, in the order in which they were added.
type Sections struct{ list []taggedSection }

type taggedSection struct {
	tag Tag
	Section
}

// Get returns a section, or nil if there is none yet.
func (s *Sections) Get(tag Tag) Section {
	for i := range s.list {
		if s.list[i].tag == tag {
			return s.list[i].Section
		}
	}
	return nil
}

// Add adds a section under a tag that has none.
func (s *Sections) Add(tag Tag, section Section) {
	s.list = append(s.list, taggedSection{tag, section})
}

func (s *Sections) size() (size int) {
	for i := range s.list {
		size += s.list[i].Size()
	}
	return size
}

func (s *Sections) encode(w *wire.Writer) {
	w.Count(len(s.list))
	for i := range s.list {
		w.Uint(uint64(s.list[i].tag))
		s.list[i].Encode(w)
	}
}

// decode reads each section into what its tag's maker returns.
func (s *Sections) decode(r *wire.Reader, layouts []Layout, maker func(*Layout) func() Section) {
	for range r.Count(len(layouts)) {
		tag := Tag(r.Uint())
		var newSection func() Section
		for i := range layouts {
			if layouts[i].Tag == tag {
				newSection = maker(&layouts[i])
			}
		}
		if !r.Require(newSection != nil && s.Get(tag) == nil, "a section is unknown or repeated") {
			return
		}
		section := newSection()
		section.Decode(r)
		s.Add(tag, section)
	}
}
