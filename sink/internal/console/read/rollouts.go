package read

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/imaflow/imaflow/sink/internal/reader"
)

// The things that the fleet can run several variants of.
const (
	RootDigest = "digest"
	Kernel     = "kernel"
	Cipher     = "cipher"
)

// Variant is one root digest, kernel or cipher.
type Variant struct {
	// Of is RootDigest, Kernel or Cipher.
	Of string `ch:"of"`
	// Device is the name of a root digest's device.
	Device string `ch:"device"`
	Value  string `ch:"value"`
}

const (
	// runsSQL has a row for each of the given devices, and for each kernel.
	runsSQL = `SELECT host, proven, if(has(types, 'verity'), name, '') AS verity_name, types, digests, ciphers, sizes, '' AS kernel FROM (%s)
		UNION ALL
		SELECT host, proven, '', [], [], [], [], kernel FROM (%s)`
	runsKey = "verity_name, types, digests, ciphers, sizes, kernel"
	// variantsSQL turns the columns of runsKey into an array of (of, device, value).
	variantsSQL = `if(kernel != '', [('kernel', '', kernel)], arrayFilter(v -> v.1 != '', arrayMap((type, digest, cipher, size) -> multiIf(
		type = 'verity', ('digest', verity_name, digest), type = 'crypt', ('cipher', '', ` + cipherSQL + `), ('', '', '')),
		types, digests, ciphers, sizes)))`
)

const cipherSQL = `concat(cipher, ', key of ', ifNull(toString(toUInt32OrNull(size) * 8), 'unknown'), ' bits')`

// Known reports whether the variant is of a thing that the console follows.
func (v Variant) Known() bool { return v.Of == RootDigest || v.Of == Kernel || v.Of == Cipher }

// condition selects the hosts that run the variant.
func (v Variant) condition(b *batch) (string, error) {
	if v.Of == Kernel {
		return hostIn("("+kernelsSQL+")", "kernel = "+b.text(v.Value)), nil
	}
	devices, err := presentDevicesSQL(b.ctx, b.db)
	if v.Of == RootDigest {
		return hostIn("("+devices+")", "name = "+b.text(v.Device)+
			" AND arrayExists((type, digest) -> type = 'verity' AND digest = "+b.text(v.Value)+", types, digests)"), err
	}
	return hostIn("("+devices+")", "arrayExists((type, cipher, size) -> type = 'crypt' AND "+cipherSQL+" = "+b.text(v.Value)+", types, ciphers, sizes)"), err
}

// Rollout says where a variant runs.
type Rollout struct {
	Variant
	Hosts uint64 `ch:"hosts"`
	// Proven counts the hosts on which it is attested and certain.
	Proven uint64 `ch:"proven_hosts"`
	// Example is its host, if it has only one.
	Example string `ch:"example"`
	// Places counts its hosts by their value of the chosen label.
	Places map[string]uint64 `ch:"places"`
	// Usual is the hosts of the most common variant of the same thing and device, Total is the
	// hosts of all its variants, and Variants is their number.
	Usual    uint64 `ch:"usual"`
	Total    uint64 `ch:"total"`
	Variants uint64 `ch:"variants"`
}

// Outlier is as in the question root-digests.
func (r Rollout) Outlier() bool { return 2*r.Hosts < r.Usual }

// LabelName is a column of the inventory.
type LabelName struct {
	Name string `ch:"name"`
}

// Rollouts is what the fleet runs.
type Rollouts struct {
	Pulse
	// Variants of the same thing and device are adjacent, the most common first.
	Variants []Rollout
	// LabelNames are the labels that have few enough values to say where something runs.
	LabelNames []LabelName
}

// Of a thing with many variants, the most and the least common are read.
const (
	variantsAtEachEnd = 10
	maxRollouts       = 400
)

const retiredSQL = `SELECT host FROM actions WHERE action IN ('retire', 'approve')
	GROUP BY host HAVING argMax(action = 'retire', (time, action = 'retire'))`

// rolloutsSQL counts hosts for each key first, since a fleet has few, and takes the keys apart after.
func rolloutsSQL(devices, labels, by string) string {
	place, inService := "''", "WHERE r.host NOT IN ("+retiredSQL+")"
	if labels != "" || by != "" {
		place = "v.label"
		inService = fmt.Sprintf("LEFT SEMI JOIN (SELECT cityHash64(host) AS id, %s AS label FROM (%s) WHERE %s) AS v ON cityHash64(r.host) = v.id %s",
			cmp.Or(by, "''"), labelsSQL, where(labels), inService)
	}
	return fmt.Sprintf(`SELECT of, device, value, hosts, proven_hosts, example, places, usual, total, variants FROM (
			SELECT of, device, value, sum(here) AS hosts, sum(proven_here) AS proven_hosts, if(hosts = 1, any(first_here), '') AS example,
				CAST(sumMap([place], [here]) AS Map(String, UInt64)) AS places,
				max(hosts) OVER alike AS usual, sum(hosts) OVER alike AS total, count() OVER alike AS variants,
				row_number() OVER (PARTITION BY of, device ORDER BY hosts DESC, value) AS rank
			FROM (
				SELECT variant.1 AS of, variant.2 AS device, variant.3 AS value, place, uniqExactMerge(members) AS here,
					toUInt64(here - uniqExactIfMerge(doubtful)) AS proven_here, any(first) AS first_here
				FROM (
					SELECT %[1]s, %[2]s AS place, uniqExactState(cityHash64(r.host)) AS members,
						uniqExactIfState(cityHash64(r.host), NOT proven) AS doubtful, any(r.host) AS first
					FROM (%[3]s) AS r %[4]s
					GROUP BY %[1]s, place
				)
				ARRAY JOIN arrayDistinct(%[5]s) AS variant
				GROUP BY of, device, value, place
			)
			GROUP BY of, device, value
			WINDOW alike AS (PARTITION BY of, device)
		)
		WHERE rank <= %[6]d OR rank + %[6]d > variants
		ORDER BY of, total DESC, device, rank LIMIT %[7]d BY of`,
		runsKey, place, fmt.Sprintf(runsSQL, devices, kernelsSQL), inService, variantsSQL, variantsAtEachEnd, maxRollouts)
}

// labelNamesSQL samples, since the hosts of one inventory have the same names.
const labelNamesSQL = `SELECT CAST(name AS String) AS name FROM (` + labelsSQL + ` LIMIT 5000)
	ARRAY JOIN mapKeys(labels) AS name, mapValues(labels) AS value
	GROUP BY name HAVING uniqUpTo(50)(value) <= 50 ORDER BY name LIMIT 12`

// ReadRollouts reads what the hosts with these labels run. Unless by is empty, it counts them by that label too.
func ReadRollouts(ctx context.Context, db *reader.DB, now time.Time, labels []Label, by string) (*Rollouts, error) {
	devices, err := presentDevicesSQL(ctx, db)
	if err != nil {
		return nil, err
	}
	b, r := newBatch(ctx, db, now), new(Rollouts)
	c := Filter{Labels: labels}.conditions(b)
	if by != "" {
		by = "labels[" + b.text(by) + "]"
	}
	one(b, &r.Pulse, pulseSQL)
	all(b, &r.Variants, rolloutsSQL(devices, c.labels, by))
	all(b, &r.LabelNames, labelNamesSQL)
	return r, b.Wait()
}
