package read

import (
	"context"

	"github.com/imaflow/imaflow/sink/internal/reader"
)

// A page of a large fleet cannot afford the views present_devices, boots and verdicts, which answer any
// question. These read the same tables for one question each, and a test holds them to the views.

const (
	// A hash of a host, a stream and an edition names a list of devices, and is cheaper to look up than the three.
	listSQL = "cityHash64(host, stream, edition)"

	// unlistedSQL gives the hosts whose present devices are not in present_rows.
	unlistedSQL = `SELECT host FROM host_rows FINAL
		WHERE stream != 0 AND ` + listSQL + ` NOT IN (SELECT ` + listSQL + ` FROM present_rows FINAL PREWHERE place = 0)`

	listedDevicesSQL = `SELECT host, name, attested AND certain AND record <= records AND NOT bitTest(doubtful, pcr % 64) AS proven,
			types, digests, ciphers, sizes
		FROM (
			SELECT ` + listSQL + ` AS list, host, name, attested, certain, record, pcr,
				lines.kind AS types, lines.digest AS digests, lines.cipher AS ciphers, lines.key_bytes AS sizes
			FROM present_rows FINAL WHERE present
		) AS d
		LEFT ANY JOIN (SELECT ` + listSQL + ` AS list, records, doubtful, true AS listed FROM host_rows FINAL) AS h USING (list)
		WHERE listed`

	unlistedDevicesSQL = `SELECT host, name, attested AND certain, target_names, target_root_digests, target_cipher_strings,
			arrayMap(size -> ifNull(toString(size), ''), target_key_sizes)
		FROM devices WHERE present AND host IN (` + unlistedSQL + `)`

	// kernelsSQL gives the kernel of each host's current log.
	kernelsSQL = `SELECT host, attested AS proven, kernel FROM (
			SELECT host, attested, fingerprint FROM boot_rows FINAL
			WHERE cityHash64(host, stream) IN (SELECT cityHash64(host, stream) FROM host_rows FINAL)
			ORDER BY quoted DESC, generation DESC, revision DESC, attested, branch DESC LIMIT 1 BY cityHash64(host, stream)
		) AS b
		INNER JOIN (SELECT fingerprint, kernel FROM boot_contents FINAL WHERE kernel != '') AS c USING (fingerprint)`

	labelsSQL = `SELECT host, mapFromArrays(label_names, label_values) AS labels FROM verdict_rows FINAL WHERE NOT withdrawn`
)

// presentDevicesSQL gives every present device. Merely planning the view devices is costly, so it
// first asks whether any host needs that.
func presentDevicesSQL(ctx context.Context, db *reader.DB) (string, error) {
	unlisted, err := reader.Select[struct {
		Hosts uint64 `ch:"hosts"`
	}](ctx, db, "SELECT count() AS hosts FROM ("+unlistedSQL+")", nil)
	if err != nil || unlisted[0].Hosts == 0 {
		return listedDevicesSQL, err
	}
	return listedDevicesSQL + " UNION ALL " + unlistedDevicesSQL, nil
}
