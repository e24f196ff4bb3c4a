//go:build linux

// Package browser drives the console in Chromium.
package browser

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const patience = 8 * time.Minute

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startBrowser returns the context that tabs are opened from. chromedp turns the sandbox off only for root.
func startBrowser(t *testing.T) context.Context {
	path := fixture.Tool(t, cmp.Or(os.Getenv("IMAFLOW_TEST_BROWSER"), "chromium"))
	allocator, stop := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.StartTimeout(patience), chromedp.Flag("hide-scrollbars", true),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true))...)
	t.Cleanup(stop)
	browser, stop := chromedp.NewContext(allocator)
	t.Cleanup(stop)
	must(t, chromedp.Do(browser))
	return browser
}

// tab is a page of the browser. Its test fails if anything is left in its log.
type tab struct {
	t    *testing.T
	ctx  context.Context
	site string

	mu sync.Mutex
	// expected are parts of messages that the test has provoked.
	expected []string
	log      []string
}

func newTab(t *testing.T, browser context.Context, site string) *tab {
	ctx, closeTab := chromedp.NewContext(browser)
	must(t, chromedp.Do(ctx))
	ctx, cancel := context.WithTimeout(ctx, patience)
	b, messages, drained := &tab{t: t, ctx: ctx, site: site}, chromedp.Console(ctx), make(chan struct{})
	const lastMessage = "the end of the test"
	go func() {
		defer close(drained)
		for m, err := range messages {
			if err != nil || m.Text == lastMessage {
				return
			}
			b.mu.Lock()
			b.log = append(b.log, m.String())
			b.mu.Unlock()
		}
	}()
	t.Cleanup(func() {
		defer closeTab()
		defer cancel()
		// Messages keep their order, so this one shows that the log has been read to its end.
		b.eval(fmt.Sprintf("console.log(%q)", lastMessage))
		<-drained
		if ctx.Err() != nil {
			t.Error("the browser's log could not be read to its end")
		}
		for _, message := range b.log {
			if !slices.ContainsFunc(b.expected, func(part string) bool { return strings.Contains(message, part) }) {
				t.Errorf("in the browser's log: %s", message)
			}
		}
	})
	b.resize(1280, 900)
	return b
}

func (b *tab) resize(width, height int64) {
	must(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, height)))
}

func (b *tab) setScheme(scheme string) {
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features})
	must(b.t, err)
}

func (b *tab) disableScripts() {
	_, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	must(b.t, err)
}

// load does what leads to a new page, and returns its HTTP status.
func (b *tab) load(action chromedp.Action[chromedp.Void]) int {
	b.t.Helper()
	response, err := chromedp.RunResponse(b.ctx, action)
	must(b.t, err)
	return int(response.Status)
}

func (b *tab) open(path string) int { b.t.Helper(); return b.load(chromedp.Navigate(b.site + path)) }

// follow goes to the first link under the selector whose text has the given part, by keyboard.
func (b *tab) follow(selector, part string) {
	b.t.Helper()
	if b.eval(`((s, part) => { const a = [...document.querySelectorAll(s)].find(a => a.textContent.includes(part)); a?.focus(); return !!a })`, selector, part) != "true" {
		b.t.Fatalf("no %s with %q in:\n%s", selector, part, b.text("main"))
	}
	if status := b.load(chromedp.KeyEvent("\r")); status != 200 {
		b.t.Fatalf("%s with %q leads to status %d", selector, part, status)
	}
}

// eval returns an expression's value as text. Given arguments, the expression is a function that is called with them.
func (b *tab) eval(expression string, args ...string) string {
	b.t.Helper()
	if args != nil {
		list, err := json.Marshal(args)
		must(b.t, err)
		expression += "(..." + string(list) + ")"
	}
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	must(b.t, err)
	return text
}

// text returns what a reader sees in the elements, one to a line.
func (b *tab) text(selector string) string {
	b.t.Helper()
	return b.eval(`(s => [...document.querySelectorAll(s)].map(e => (e.innerText ?? e.textContent).replace(/\s+/g, " ").trim()).join("\n"))`, selector)
}

func (b *tab) expect(selector string, parts ...string) {
	b.t.Helper()
	text := b.text(selector)
	for _, part := range parts {
		if !strings.Contains(text, part) {
			b.t.Errorf("%s of %s lacks %q:\n%s", selector, b.eval("location.href"), part, text)
		}
	}
}

func (b *tab) expectExactly(selector string, lines ...string) {
	b.t.Helper()
	if got, want := b.text(selector), strings.Join(lines, "\n"); got != want {
		b.t.Errorf("%s of %s is:\n%s\nwant:\n%s", selector, b.eval("location.href"), got, want)
	}
}

// awaitRefresh makes the page's refresh due, over and over, until the elements have the text.
func (b *tab) awaitRefresh(selector, part string) {
	b.t.Helper()
	servers.Await(b.t, part, func() bool {
		b.eval("triedAt = 0")
		return strings.Contains(b.text(selector), part)
	})
}
