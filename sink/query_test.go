package sink

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestQueryRendersEveryType(t *testing.T) {
	d := newDatabase(t)
	for expression, want := range map[string]string{
		"toUInt64(18446744073709551615)":    "18446744073709551615",
		"toInt256('-1' || repeat('0', 70))": "-1" + strings.Repeat("0", 70),
		"toDecimal64('1.25', 2)":            "1.25",
		"[toFloat32(0.1)]":                  "[0.1]",
		"[nan, inf, 1.5]":                   "[null,null,1.5]",
		"true":                              "true",
		"NULL":                              "null",
		"[]":                                "[]",
		"[1, 2]":                            "[1,2]",
		"[[1, NULL]]":                       "[[1,null]]",
		"toLowCardinality(toNullable('a'))": `"a"`,
		"toFixedString('ab', 2)":            `"ab"`,
		`'\xff\x1b\xc2\x9b"é'`:              `"\\xff\u001b\u009b\"é"`,
		"map(1, [2], 3, [])":                `{"1":[2],"3":[]}`,
		"(1, 'a', [2])":                     `[1,"a",[2]]`,
		"CAST([(1, map('k', 'v'))] AS Array(Tuple(n UInt8, m Map(String, String))))": `[{"m":{"k":"v"},"n":1}]`,
		"toDateTime64('2026-01-02 03:04:05.678', 3, 'UTC')":                          `"2026-01-02T03:04:05.678Z"`,
		"toDate('2026-01-02')":                           `"2026-01-02"`,
		"toUUID('61f0c404-5cb3-11e7-907b-a6006ad3dba0')": `"61f0c404-5cb3-11e7-907b-a6006ad3dba0"`,
		"toIPv4('192.0.2.1')":                            `"192.0.2.1"`,
		"CAST('a' AS Enum8('a' = 1))":                    `"a"`,
		"CAST((1, 2) AS Point)":                          "[1,2]",
		"CAST(7 AS Dynamic)":                             "7",
		"CAST('x' AS Variant(String, UInt8))":            `"x"`,
		`CAST('{"a":{"b":1}}' AS JSON)`:                  `{"a":{"b":1}}`,
		"sumSimpleState(1)":                              "1",
		"toIntervalDay(2)":                               `"2 Days"`,
	} {
		rows, err := Query(t.Context(), d.config, "SELECT "+expression+" AS v;", nil)
		if err != nil {
			t.Errorf("%s: %v", expression, err)
			continue
		}
		if !rows.Next() {
			t.Errorf("%s: %v", expression, rows.Err())
		} else if got := rows.Values()[0]; string(got) != want || !json.Valid(got) {
			t.Errorf("%s is %s, want %s", expression, got, want)
		}
		if rows.Next() {
			t.Errorf("%s has a second row", expression)
		}
		must(t, rows.Close())
	}
}

func TestQueryRunsAnyStatement(t *testing.T) {
	d := newDatabase(t)
	d.expect("", "CREATE TABLE notes (n UInt8) ENGINE = Memory")
	d.expect("", "INSERT INTO notes SELECT 1")
	d.expect("", "INSERT INTO notes VALUES (2)")
	d.expect("1 ? | 2 ?", "\ufeffSELECT n, '?' FROM notes\r\nORDER BY n\r\n")
	d.expect("notes", "SHOW TABLES LIKE 'note%'")
	for sql, want := range map[string]string{
		"SELECT nope FROM notes": "nope",
		"SELECT * FROM missing":  "`imaflow run` creates the views",
		"SELECT map([1], 2)":     "Map",
		"SELECT uniqState(1)":    "finalizeAggregation",
		"SELECT throwIf(number = 200000) FROM numbers(300000) SETTINGS max_threads = 1": "throwIf",
	} {
		_, err := ask(t.Context(), d.config, sql)
		wantError(t, err, want)
	}

	endless, err := Query(t.Context(), d.config, "SELECT number FROM system.numbers", nil)
	must(t, err)
	if !endless.Next() {
		t.Fatal(endless.Err())
	}
	must(t, endless.Close())
}
