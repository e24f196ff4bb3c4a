package console

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

const (
	maxLabelFilters = 16
	maxPage         = 1_000_000
)

var verdicts = []string{"untrusted", "unknown", "trusted"}

// An address is a page's relative URL, which holds all of its state. Methods return changed copies.
type address struct {
	path   string
	values url.Values
}

// parseAddress drops empty values, which is how a form sends the fields that were left alone.
func parseAddress(u *url.URL) (address, error) {
	a := address{"." + u.EscapedPath(), url.Values{}}
	values, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return a, badAddress("Its query is not URL-encoded.")
	}
	for name, list := range values {
		for _, value := range list {
			a = a.Plus(name, value)
		}
	}
	return a, nil
}

func (a address) String() string {
	if len(a.values) == 0 {
		return a.path
	}
	return a.path + "?" + a.values.Encode()
}

// Get returns the first value of a name.
func (a address) Get(name string) string { return a.values.Get(name) }

// All returns the values of a name.
func (a address) All(name string) []string { return a.values[name] }

func (a address) withAll(name string, values []string) address {
	if a.values = maps.Clone(a.values); len(values) == 0 {
		delete(a.values, name)
	} else {
		a.values[name] = values
	}
	return a
}

// With gives a name one value, or none if that is empty.
func (a address) With(name, value string) address { return a.withAll(name, nil).Plus(name, value) }

// Plus gives a name another value.
func (a address) Plus(name, value string) address {
	if value == "" || slices.Contains(a.values[name], value) {
		return a
	}
	return a.withAll(name, append(slices.Clone(a.values[name]), value))
}

// Minus takes one value from a name.
func (a address) Minus(name, value string) address {
	return a.withAll(name, slices.DeleteFunc(slices.Clone(a.values[name]), func(v string) bool { return v == value }))
}

// FirstPage is where a change of filter starts from.
func (a address) FirstPage() address { return a.With("page", "") }

func addressOf(path string) address { return address{"./" + path, url.Values{}} }

func hostAddress(id string) address { return addressOf("host").With("id", id) }

func (a address) page() (int, error) {
	page, err := strconv.Atoi(cmp.Or(a.Get("page"), "1"))
	if err != nil || page < 1 || page > maxPage {
		return 0, badAddress(fmt.Sprintf("The page must be a number from 1 to %d.", maxPage))
	}
	return page, nil
}

func (a address) labels() (labels []read.Label, err error) {
	if len(a.All("label")) > maxLabelFilters {
		return nil, badAddress(fmt.Sprintf("It filters by more than %d labels.", maxLabelFilters))
	}
	for _, pair := range a.All("label") {
		name, value, ok := strings.Cut(pair, "=")
		if name = strings.TrimSpace(name); !ok || name == "" {
			return nil, badAddress(fmt.Sprintf("Write a label as NAME=VALUE, such as env=prod, not as %.80q.", pair))
		}
		labels = append(labels, read.Label{Name: name, Value: strings.TrimSpace(value)})
	}
	return labels, nil
}

func (a address) filter() (f read.Filter, err error) {
	f = read.Filter{
		Search: strings.TrimSpace(a.Get("q")), Verdict: a.Get("verdict"),
		Kind: a.Get("kind"), Rule: a.Get("rule"), Severity: a.Get("severity"),
	}
	if f.Verdict != "" && !slices.Contains(verdicts, f.Verdict) {
		return f, badAddress("The verdict must be trusted, untrusted or unknown.")
	}
	f.Labels, err = a.labels()
	return f, err
}

// A chip shows one filter in force, and the address without it.
type chip struct {
	Name, Value string
	Without     address
}

// Chips lists the filters in force.
func (a address) Chips() (chips []chip) {
	for _, name := range []string{"q", "label", "verdict", "kind", "rule", "severity"} {
		for _, value := range a.All(name) {
			chips = append(chips, chip{strings.Replace(name, "q", "search", 1), value, a.FirstPage().Minus(name, value)})
		}
	}
	return chips
}
