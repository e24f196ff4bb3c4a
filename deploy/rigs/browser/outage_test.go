//go:build linux

package browser

import (
	"context"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// testOutages leaves one page open while the fleet fills, and ClickHouse and then the server go away.
func testOutages(t *testing.T, browser context.Context, database *servers.Database) {
	fleet.Store(t, database.DSN)
	server, b := signIn(t, browser, database.DSN)
	b.open("/rollouts")
	b.expect("main", "No host has a verity device")
	b.open("/")
	b.expectExactly("h1", "No hosts yet")
	b.expectExactly("#quiet, .stale")
	b.checkLooks("empty")

	live := map[string]verify.LiveDevice{"root": {State: "agrees", Faults: []string{"verity_corrupt"}}, "data": {State: "agrees"}, "swap": {State: "differs"}}
	fleet.Store(t, database.DSN, fleet.Host{ID: "old", Age: 2 * fleet.TTL}, fleet.Host{ID: "late", Age: 10 * time.Minute, Live: live})
	b.awaitRefresh(".hosts tbody th", "late")
	b.expectExactly(".hosts .badge", "Unknown", "Trusted")
	b.expect("#quiet", "The data is stale", "10 min ago")
	b.checkLooks("stale")
	b.follow(".hosts tbody th a", "late")
	b.expect(".stack g", "live: verity corrupt", "live: agrees", "live: differs", "no live status")
	b.checkLooks("live")
	b.open("/")

	b.expected = []string{"503", "net::ERR_"}
	database.Proxy.Refuse()
	b.awaitRefresh("h1", "ClickHouse is not answering")
	b.expectExactly(".badge, .tile")
	b.checkLooks("away")
	database.Proxy.Heal()
	b.awaitRefresh(".hosts .badge", "Trusted")
	b.expectExactly("#age", "")

	must(t, server.Close())
	b.awaitRefresh("#age", "This page is out of date")
	b.eval("askedAt -= 3600e3")
	b.awaitRefresh(".hosts .badge", "Unknown\nExpired")
	b.checkLooks("cut-off")
}
