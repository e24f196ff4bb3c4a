package serve_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"mime"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/serve"
	"github.com/imaflow/imaflow/verify"
)

// description is as much of OpenAPI as the server's uses.
type description struct {
	Paths map[string]struct {
		Get struct {
			Security   *[]struct{}
			Parameters []struct{ Name, In string }
			Responses  map[string]response
		}
	}
	Components struct {
		Responses map[string]response
		Schemas   map[string]*schema
	}
}

type response struct {
	Ref     string `json:"$ref"`
	Content map[string]struct{ Schema *schema }
}

type schema struct {
	Ref                         string `json:"$ref"`
	Type                        string
	Enum                        []json.RawMessage
	Required                    []string
	Properties                  map[string]*schema
	Items, AdditionalProperties *schema
}

func lastPart(ref string) string { return ref[strings.LastIndex(ref, "/")+1:] }

// check is stricter than JSON Schema: a member that is not described is a fault.
func (d *description) check(t *testing.T, place string, s *schema, value json.RawMessage) {
	if s.Ref != "" {
		s = d.Components.Schemas[lastPart(s.Ref)]
	}
	starts := map[string]string{"object": "{", "array": "[", "string": `"`, "boolean": "tf", "integer": "0123456789"}[s.Type]
	if !strings.ContainsRune(starts, rune(value[0])) || s.Enum != nil && !slices.ContainsFunc(s.Enum, func(e json.RawMessage) bool { return string(e) == string(value) }) {
		t.Fatalf("%s is %s, which is not a described %s", place, value, s.Type)
	}
	switch s.Type {
	case "array":
		var items []json.RawMessage
		must(t, json.Unmarshal(value, &items))
		for _, item := range items {
			d.check(t, place+"[]", s.Items, item)
		}
	case "object":
		var members map[string]json.RawMessage
		must(t, json.Unmarshal(value, &members))
		for _, name := range s.Required {
			if members[name] == nil {
				t.Errorf("%s lacks %s", place, name)
			}
		}
		for name, member := range members {
			if described := cmp.Or(s.Properties[name], s.AdditionalProperties); described != nil {
				d.check(t, place+"."+name, described, member)
			} else if s.Properties != nil {
				t.Errorf("%s.%s is not described", place, name)
			}
		}
	}
}

func (d *description) checkAnswer(t *testing.T, path string, a answer) {
	described, found := d.Paths[path].Get.Responses[strconv.Itoa(a.status)]
	if described.Ref != "" {
		described = d.Components.Responses[lastPart(described.Ref)]
	}
	mediaType, _, _ := mime.ParseMediaType(a.header.Get("Content-Type"))
	if content := described.Content[mediaType]; !found || content.Schema == nil {
		t.Errorf("%s: status %d with %s is not described", path, a.status, mediaType)
	} else if strings.HasSuffix(mediaType, "json") {
		d.check(t, path, content.Schema, json.RawMessage(a.body))
	}
}

// Every described answer is brought about, and must be as described.
func (s *site) testDescription(t *testing.T) {
	d := decode[description](t, s.get(t, "/openapi.json"))
	locked := start(t, s.reader, serve.Config{TokenFile: file(t, token)})
	broken := start(t, s.reader+"_missing", serve.Config{})
	spent := start(t, s.reader, serve.Config{Rate: 1e-6})
	spent.get(t, "/healthz")
	for path, item := range d.Paths {
		concrete := strings.Replace(path, "{host}", "weak", 1)
		causes := map[string]func() answer{
			"200": func() answer { return s.get(t, concrete) },
			"400": func() answer { return s.get(t, concrete+"?nonce=x") },
			"401": func() answer { return locked.get(t, concrete) },
			"403": func() answer { return s.get(t, concrete, "Host", "other.example") },
			"406": func() answer { return broken.get(t, concrete, "Accept", signed) },
			"429": func() answer { return spent.get(t, concrete) },
			"503": func() answer { return broken.get(t, concrete) },
		}
		for status := range item.Get.Responses {
			a := causes[status]()
			if d.checkAnswer(t, path, a); strconv.Itoa(a.status) != status {
				t.Errorf("%s: status %d, want %s", path, a.status, status)
			}
		}
		if open := item.Get.Security != nil; open != (locked.get(t, concrete).status == http.StatusOK) {
			t.Errorf("%s is described as open to all: %t", path, open)
		}
	}
	d.checkAnswer(t, "/v1/hosts/{host}/verdict", s.get(t, verdictOf("nobody")))
	d.checkAnswer(t, "/v1/hosts/{host}/verdict", s.get(t, verdictOf("good"), "Accept", signed))
	d.checkAnswer(t, "/v1/hosts", s.get(t, "/v1/hosts?limit=1"))
	d.checkAnswer(t, "/v1/hosts", s.get(t, "/v1/hosts?prefix=none"))

	// The server names its routes in its metrics, and a listing's parameters in a refusal.
	for _, match := range regexp.MustCompile(`route="(/[^"]*)"`).FindAllStringSubmatch(s.get(t, "/metrics").body, -1) {
		if _, found := d.Paths[match[1]]; !found {
			t.Errorf("%s is not described", match[1])
		}
	}
	var names []string
	for _, parameter := range d.Paths["/v1/hosts"].Get.Parameters {
		names = append(names, parameter.Name)
	}
	if refusal := decodeError(t, s.get(t, "/v1/hosts?other=")); !strings.HasSuffix(refusal, fmt.Sprintf("%q", names)) {
		t.Errorf("described are %q, but: %s", names, refusal)
	}

	// The members that this fleet leaves out.
	full, err := json.Marshal(verify.Verdict{
		Version: 1, Verdict: verify.Unknown, Checked: []string{"boot", "files"}, Labels: map[string]string{}, Retired: true,
		Findings: []verify.Finding{{Class: "state", Severity: verify.Info, State: verify.FindingWaived, Resolved: time.Now(), Waiver: &verify.Waiver{}}},
	})
	must(t, err)
	d.check(t, "a full verdict", d.Components.Schemas["Verdict"], full)
}

func decodeError(t *testing.T, a answer) string {
	var refusal struct{ Error string }
	must(t, json.Unmarshal([]byte(a.body), &refusal))
	return refusal.Error
}
