//go:build linux

package browser

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/imaflow/imaflow/bench"
)

var screenshotDir = flag.String("screenshots", "", "write pictures of every page to this directory")

// checkLooks checks that the page fits a phone. Given a directory, it saves the page in each guise.
func (b *tab) checkLooks(name string) {
	b.t.Helper()
	for _, guise := range []struct {
		name, scheme string
		width        int64
	}{{"phone", "light", 360}, {"dark", "dark", 1280}, {"light", "light", 1280}} {
		b.resize(guise.width, 900)
		if excess := b.eval("document.documentElement.scrollWidth - document.documentElement.clientWidth"); excess != "0" {
			b.t.Errorf("%s is %s pixels wider than a window of %d", name, excess, guise.width)
		}
		if *screenshotDir != "" {
			b.setScheme(guise.scheme)
			b.save(name+"-"+guise.name, chromedp.FullScreenshot(100))
		}
	}
}

func (b *tab) save(name string, screenshot chromedp.Action[[]byte]) {
	picture, err := chromedp.Run(b.ctx, screenshot)
	must(b.t, err)
	must(b.t, os.MkdirAll(*screenshotDir, 0o755))
	must(b.t, os.WriteFile(filepath.Join(*screenshotDir, name+".png"), picture, 0o644))
}

func (d *demo) takeScreenshots(t *testing.T) {
	b, outlier := d.tab(t), "/host?id="+d.hostWith(t, bench.OutlierRoot)
	for name, path := range map[string]string{
		"fleet": "/", "filtered": "/?label=env%3Dprod&kind=rule_violated", "rollouts": "/rollouts?by=zone",
		"running": "/running?of=cipher&value=aes-xts-plain64,+key+of+512+bits&label=env%3Dlab",
		"trusted": "/host?id=host-100", "untrusted": outlier, "reloaded": "/host?id=" + d.hostWith(t, bench.CryptToLinear),
		"file": "/host?id=" + d.hostWith(t, bench.UnknownBinary), "capture": "/host?id=real-lvm-luks",
	} {
		b.open(path)
		b.checkLooks(name)
	}
	if *screenshotDir != "" {
		b.resize(1100, 732)
		b.open(outlier)
		b.save("console", chromedp.CaptureScreenshot())
	}
}
