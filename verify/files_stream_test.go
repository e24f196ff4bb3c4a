package verify_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

// A listedHost is a bootedHost whose file rule changes as a processor's does.
type listedHost struct {
	*bootedHost
	policy *verify.Policy
}

func newListedHost(t *testing.T, files namedFiles, rule string) *listedHost {
	policy := must(files.parse(rule))
	return &listedHost{newBootedHost(t, policy, goodBoot), policy}
}

func (h *listedHost) change(files namedFiles, rule string) {
	next := must(files.parse(rule))
	next.Succeed(h.policy)
	h.policy = next
	h.setPolicy(next)
}

func (h *listedHost) run(names ...string) {
	for _, name := range names {
		h.measure(fileEntry(name))
	}
	h.report(nil)
}

func (h *listedHost) resend() {
	h.t.Helper()
	if h.resends == 0 {
		h.t.Fatal("the log was not asked for")
	}
	h.resends, h.sent = 0, 0
	h.report(nil)
}

func numbered(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint("/tmp/", i))
	}
	return names
}

func TestANewDenyEntryFindsTheHostsThatRanIt(t *testing.T) {
	files := namedFiles{"l": listOf("/a", "/b"), "d": ""}
	for ran, want := range map[string][]string{"/a": nil, "/b": {"file_denied"}} {
		files["d"] = ""
		h := newListedHost(t, files, "allow: l, deny: d")
		h.run(ran)
		h.want("at first", verify.Trusted)
		files["d"] = listOf("/b")
		h.change(files, "allow: l, deny: d")
		h.want("before the resend", verify.Unknown)
		h.resend()
		h.want("after it", map[bool]verify.Trust{true: verify.Trusted, false: verify.Untrusted}[want == nil], want...)
	}
}

func TestListingTheFilesResolvesTheFinding(t *testing.T) {
	for _, count := range []int{2, 50, 2000} {
		names := numbered(count)
		files := namedFiles{"l": listOf("/a")}
		h := newListedHost(t, files, "allow: l")
		h.run(names...)
		// A copy that was asked for because of a gap takes the finding over.
		h.measure(fileEntry("/a"), fileEntry("/a"))
		h.sent++
		h.report(nil)
		h.resend()
		for listed, trust := range []verify.Trust{verify.Untrusted, verify.Trusted} {
			files["l"] += listOf(names[:count-1+listed]...)
			if h.change(files, "allow: l"); count > 1000 && listed == 0 {
				h.want("before the resend", verify.Untrusted, "file_not_allowed")
				h.resend()
			}
			if trust == verify.Untrusted {
				h.want(fmt.Sprint("one of ", count), trust, "file_not_allowed")
			} else {
				h.want(fmt.Sprint("none of ", count), trust)
			}
		}
		if h.resends != 0 {
			t.Errorf("%d files: asked for the log needlessly", count)
		}
	}
}

func TestAChangedFileRuleRestatesItsFinding(t *testing.T) {
	files := namedFiles{"l": listOf("/a")}
	h := newListedHost(t, files, "allow: l")
	h.run("/b")
	h.change(files, "allow: l, severity: warning")
	h.want("as a warning", verify.Trusted, "file_not_allowed")
	h.change(files, "allow: l")
	h.want("as before", verify.Untrusted, "file_not_allowed")
	h.change(files, "allow: l, hosts: other")
	h.want("for other hosts", verify.Trusted)
}

func TestAWaiverCoversNoLaterFile(t *testing.T) {
	h := newListedHost(t, namedFiles{"l": listOf("/a")}, "allow: l")
	h.run(numbered(2000)...)
	f := h.host.Verdict().Findings[0]
	standing := verify.Standing{Waivers: []verify.Waiver{{Finding: f.ID, Evidence: f.Evidence, Given: h.now, Until: h.now.Add(time.Hour)}}}
	for _, step := range []struct {
		file string
		want verify.Trust
	}{{"/a", verify.Trusted}, {"/another", verify.Untrusted}} {
		h.host.SetStanding(standing)
		h.run(step.file)
		h.host.SetStanding(standing)
		h.want(step.file, step.want, "file_not_allowed")
	}
}

func TestManyUnknownFilesMakeOneFinding(t *testing.T) {
	h := newListedHost(t, namedFiles{"l": listOf("/a")}, "allow: l")
	for names := numbered(100_000); len(names) > 0; names = names[2000:] {
		h.run(names[:2000]...)
	}
	h.want("at the end", verify.Untrusted, "file_not_allowed")
	if size := len(h.host.AppendCheckpoint(nil)); len(h.anomalies) != 10 || h.failures != 1000 || size > 32<<10 {
		t.Errorf("%d anomalies, %d rows and a checkpoint of %d bytes", len(h.anomalies), h.failures, size)
	}
}
