package console

import (
	"strconv"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

// listView is the counts by verdict and one page of hosts.
type listView struct {
	*read.HostList
	Tiles []tile
	// First and Last number the hosts of this page, out of Selected. All ignores the verdict's filter.
	First, Last, Selected, All uint64
	// Previous and Next are nil at the ends.
	Previous, Next *address
}

// A tile counts the hosts of one verdict, and switches that filter on or off.
type tile struct {
	Verdict string
	Hosts   uint64
	Chosen  bool
	Link    address
}

func newListView(list *read.HostList, here address, page int) listView {
	chosen := here.Get("verdict")
	v := listView{HostList: list, Selected: list.Counts.Of(chosen), All: list.Counts.Of(""), First: uint64((page-1)*read.PageSize + 1)}
	v.Last = v.First + uint64(len(list.Hosts)) - 1
	for _, verdict := range verdicts {
		t := tile{verdict, list.Counts.Of(verdict), verdict == chosen, here.FirstPage().With("verdict", verdict)}
		if t.Chosen {
			t.Link = t.Link.With("verdict", "")
		}
		v.Tiles = append(v.Tiles, t)
	}
	if page > 1 {
		lastPage := max(int(v.Selected+read.PageSize-1)/read.PageSize, 1)
		v.Previous = new(here.With("page", strconv.Itoa(min(page-1, lastPage))))
	}
	if len(list.Hosts) > 0 && v.Last < v.Selected {
		v.Next = new(here.With("page", strconv.Itoa(page+1)))
	}
	return v
}

// List returns the list of whichever body has one.
func (p *page) List() *listView {
	if p.Running != nil {
		return &p.Running.listView
	}
	return &p.Fleet.listView
}
