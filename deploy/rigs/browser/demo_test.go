//go:build linux

package browser

import (
	"context"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// demo is a running `imaflow demo`, with a browser.
type demo struct {
	browser context.Context
	// printed is its standard output, which says independently of the console what was planted where.
	printed           string
	url, dir, brokers string
}

func startDemo(t *testing.T, browser context.Context) *demo {
	process := servers.StartProcess(t, servers.Binary(t, "imaflow"), "demo")
	t.Cleanup(func() { process.Stop(os.Interrupt) })
	d := &demo{browser: browser}
	servers.Await(t, "the demo", func() bool {
		if failure := regexp.MustCompile(`(?m)^imaflow: .*`).FindString(process.Stderr()); failure != "" {
			t.Fatal(failure)
		}
		d.printed = process.Stdout()
		return strings.Contains(d.printed, "The servers are up")
	})
	d.url = find(t, d.printed, `^The console is at (\S+)`)
	d.dir = find(t, d.printed, `(?m)^  \. '?(.*)/env'?$`)
	env, err := os.ReadFile(d.dir + "/env")
	must(t, err)
	d.brokers = find(t, string(env), `IMAFLOW_BROKERS=(\S+)`)
	return d
}

func find(t *testing.T, text, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	return match[1]
}

func (d *demo) tab(t *testing.T) *tab { return newTab(t, d.browser, d.url) }

func (d *demo) hostWith(t *testing.T, fault bench.Fault) string {
	t.Helper()
	return find(t, d.printed, `(\S+) +`+fault.Kind()+` +planted: `+fault.String())
}

func TestConsole(t *testing.T) {
	browser := startBrowser(t)
	// This comes first because it skips where there is no ClickHouse.
	database := servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true})
	d := startDemo(t, browser)
	t.Run("counts", d.testCounts)
	t.Run("planted faults", d.testPlantedFaults)
	t.Run("hosts", d.testHosts)
	t.Run("rollouts", d.testRollouts)
	t.Run("filters without scripts", d.testFiltersWithoutScripts)
	t.Run("screenshots", d.takeScreenshots)
	t.Run("waiver", d.testWaiver)
	t.Run("markup", d.testMarkup)
	t.Run("signed in: empty, stale and away", func(t *testing.T) { testOutages(t, browser, database) })
}

func (d *demo) testCounts(t *testing.T) {
	b := d.tab(t)
	b.open("/")
	b.expectExactly(".tile strong", find(t, d.printed, `(\d+) untrusted,`), find(t, d.printed, `(\d+) unknown\.`), find(t, d.printed, `(\d+) trusted,`))
	if order := b.text(".hosts .badge") + "\n"; !regexp.MustCompile(`^(Untrusted\n)+(Unknown\n)+(Trusted\n)+$`).MatchString(order) {
		t.Errorf("the worst are not first:\n%s", order)
	}
	seen := b.text(".hosts tbody th")
	for b.text("a[rel=next]") != "" {
		b.follow("a[rel=next]", "Next")
		seen += "\n" + b.text(".hosts tbody th")
	}
	inventory, err := os.ReadFile(d.dir + "/inventory.csv")
	must(t, err)
	for _, line := range strings.Fields(string(inventory))[1:] {
		if host, _, _ := strings.Cut(line, ","); strings.Count(seen, host) != 1 {
			t.Errorf("%s is listed %d times", host, strings.Count(seen, host))
		}
	}
}

func (d *demo) testPlantedFaults(t *testing.T) {
	// The words on the front page that lead to each fault, the link that it spoils, and what the host's page must say.
	trails := map[bench.Fault]struct{ cause, link, detail string }{
		bench.EditedByte:       {"A record was edited", "Quote Failed", "does not match its template digest"},
		bench.DroppedRecord:    {"The log does not match the TPM", "Quote Failed", "pcr_mismatch"},
		bench.Gap:              {"Records are missing", "Quote Failed", "log_gap"},
		bench.WrongKey:         {"A quote is not valid", "Quote Failed", "quote_invalid"},
		bench.OutlierRoot:      {"A root digest is not allowed", "Devices Failed", "Wanted root_digest"},
		bench.WeakCipher:       {"A cipher is weak", "Devices Failed", "Found aes-ecb"},
		bench.CryptToLinear:    {"A device lost its protection", "Devices Failed", `"swap"`},
		bench.IgnoreCorruption: {"Verity is not enforced", "Devices Failed", "ignore_corruption"},
		bench.Unencrypted:      {"rule encrypted-storage", "Devices Failed", `"scratch"`},
		bench.ChangedCmdline:   {"The boot is not an allowed one", "Boot Failed", "lockdown=integrity"},
		bench.UnknownBinary:    {"A file is not allowed", "Files Failed", "shipped-files"},
		bench.NeverQuotes:      {"No quote covers the log", "Quote Not checked", "imaflow-agent doctor"},
	}
	b := d.tab(t)
	for _, fault := range append(bench.Faults(), bench.ChangedCmdline, bench.UnknownBinary) {
		trail, ok := trails[fault]
		if !ok {
			t.Fatalf("no trail is known for the %v", fault)
		}
		host := d.hostWith(t, fault)
		b.open("/")
		b.follow(".causes a", trail.cause)
		b.expectExactly(".hosts tbody th", host)
		b.follow(".hosts tbody th a", host)
		if verdict := b.text("#verdict .badge"); strings.ToLower(verdict) != find(t, d.printed, `(?m)^  (untrusted|unknown) +`+host) {
			t.Errorf("%s is shown as %s", host, verdict)
		}
		b.expect(".chain li", trail.link)
		b.expect(".finding", fault.Kind(), trail.detail, "What to do", "imaflow waive --reason 'WHY' --for 24h "+host+" ")
	}
}

func (d *demo) testHosts(t *testing.T) {
	b := d.tab(t)
	b.open("/host?id=host-001")
	b.expect("#verdict", "Trusted", "A fresh quote attests")
	b.expectExactly(".chain .proven h2", "Key", "Quote", "Boot", "Devices", "Files")
	b.expectExactly(".stack .name", "root", "data", "home", "swap")

	b.open("/host?id=" + d.hostWith(t, bench.CryptToLinear))
	b.expectExactly(".changed > div > b", "swap")
	b.expect(".changes tbody tr", "type crypt linear", "cipher_string aes-xts-plain64 —")

	// A capture's quote is genuine, but old.
	b.open("/host?id=real-lvm-luks")
	b.expectExactly("#verdict .badge", "Unknown")
	b.expectExactly(".chain .state", "Proven", "Not checked", "Not checked", "Not checked", "Not checked")
	b.expect(".stack g", "attested, uncertain")

	b.open("/host?id=host-101")
	b.expectExactly("#verdict .badge", "Unknown")
	b.expectExactly(".chain .proven")

	b.open("/host?id=" + find(t, d.printed, `ONE HOST, (\S+),`))
	b.expectExactly("#verdict .badge", "Trusted")
	b.expectExactly("#resolved summary", "Lately resolved (1)")

	b.expected = []string{"404"}
	if status := b.open("/host?id=nobody"); status != 404 {
		t.Errorf("an unknown host has status %d", status)
	}
}

func (d *demo) testRollouts(t *testing.T) {
	b := d.tab(t)
	b.open("/")
	b.follow(".bar nav a", "Rollouts")
	b.follow("#digests .outlier a", "")
	b.expect("h1", d.hostWith(t, bench.OutlierRoot))

	b.open("/rollouts")
	b.follow("#ciphers .outlier a", "aes-ecb")
	b.expect("h1", d.hostWith(t, bench.WeakCipher))

	b.open("/rollouts")
	b.follow("#kernels .reach a", "hosts")
	b.expect("h1", "Kernel")
	b.expect(".hosts tbody th", d.hostWith(t, bench.OutlierRoot))

	// The inventory has every fourth of the hundred in staging.
	b.open("/rollouts")
	b.follow(".tabs a", "env")
	b.follow("#ciphers .labels a", "staging 25")
	b.expect("#hosts header", "1–25 of 25")
}

func (d *demo) testFiltersWithoutScripts(t *testing.T) {
	b := d.tab(t)
	b.disableScripts()
	b.open("/")
	b.eval(`document.querySelector("[name=q]").focus()`)
	b.load(chromedp.KeyEvent("HOST-00\tenv=staging\r"))
	b.expectExactly(".hosts tbody th", "host-004", "host-008")
	if query := b.eval("location.search"); !strings.Contains(query, "q=HOST-00&label=env%3Dstaging") {
		t.Errorf("the filters are not in %s", query)
	}
	b.follow(".tile", "Untrusted")
	b.expect("#hosts", "No host fits")
	b.follow(".chips a", "env=staging")
	b.expect(".hosts tbody th", d.hostWith(t, bench.EditedByte))
	if strings.Contains(b.text(".hosts .badge"), "Trusted") {
		t.Error("the filter by verdict was lost")
	}
	if seconds := b.eval(`document.querySelector("meta[http-equiv=refresh]")?.content`); seconds != "15" {
		t.Errorf("without scripts the page refreshes after %s", seconds)
	}
}
