package api

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/imaflow/imaflow/sink/internal/gate"
	"github.com/imaflow/imaflow/sink/internal/lookup"
	"github.com/imaflow/imaflow/verify"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
)

// listParams are the parameters of a listing. Any other is refused: a misspelt filter must not select every host.
var listParams = []string{"verdict", "label", "kind", "prefix", "after", "limit"}

type page struct {
	Hosts []verify.Verdict `json:"hosts"`
	// Next is the value of `after` for the next page. The last page has none.
	Next string `json:"next,omitempty"`
}

type listing struct {
	filter lookup.Filter
	after  string
	limit  int
}

func (a *API) list(w http.ResponseWriter, r *http.Request) {
	asked, err := parseListing(r.URL.RawQuery)
	if err != nil {
		gate.Refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	var answer page
	if answer.Hosts, answer.Next, err = lookup.Page(r.Context(), a.FleetDB, asked.filter, asked.after, asked.limit); err != nil {
		a.unavailable(w, r, err)
		return
	}
	writeJSON(w, "application/json", answer)
}

func parseListing(rawQuery string) (listing, error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return listing{}, err
	}
	for name, values := range query {
		switch {
		case !slices.Contains(listParams, name):
			return listing{}, fmt.Errorf("there is no parameter %q: there are %q", name, listParams)
		case len(values) > 1 && name != "verdict" && name != "label":
			return listing{}, fmt.Errorf("give %s once", name)
		}
	}
	l := listing{
		filter: lookup.Filter{Labels: query["label"], Kind: query.Get("kind"), Prefix: query.Get("prefix")},
		after:  query.Get("after"), limit: defaultPageSize,
	}
	for _, verdict := range query["verdict"] {
		l.filter.Verdicts = append(l.filter.Verdicts, verify.Trust(verdict))
	}
	if query.Has("limit") {
		if l.limit, err = strconv.Atoi(query.Get("limit")); err != nil || l.limit < 1 || l.limit > maxPageSize {
			return listing{}, fmt.Errorf("limit %q is not a number from 1 to %d", query.Get("limit"), maxPageSize)
		}
	}
	return l, l.filter.Check()
}
