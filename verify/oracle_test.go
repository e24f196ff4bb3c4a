package verify_test

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// A realDevice is what dmsetup showed.
type realDevice struct {
	name  string
	minor uint32
	// rows are the table's lines, in fields.
	rows [][]string
}

var infoLine = regexp.MustCompile(`(?m)^(.*?) +\d+ +(\d+) [L-][I-][s-][wr] +\d+ +\d+ +\d+`)

func readDmsetup(t *testing.T, c fixture.Capture, prefix string) (devices []realDevice) {
	t.Helper()
	tables := strings.Split(string(c.Read(t, prefix+"dmsetup-table.txt")), "\n")
	for _, match := range infoLine.FindAllStringSubmatch(string(c.Read(t, prefix+"dmsetup-info.txt")), -1) {
		d := realDevice{name: match[1], minor: uint32(must(strconv.Atoi(match[2])))}
		for _, line := range tables {
			if row, ok := strings.CutPrefix(line, d.name+": "); ok && row != "" {
				d.rows = append(d.rows, strings.Fields(row))
			}
		}
		devices = append(devices, d)
	}
	return devices
}

// tableArguments lists, by target, the attributes that a table line gives and their places in it.
var tableArguments = map[string]map[string]int{
	"linear":         {"device_name": 3, "start": 4},
	"crypt":          {"cipher_string": 3},
	"verity":         {"data_device_name": 4, "hash_device_name": 5, "verity_algorithm": 10, "root_digest": 11, "salt": 12},
	"integrity":      {"dev_name": 3, "start": 4, "tag_size": 5, "mode": 6},
	"striped":        {"stripes": 3, "chunk_size": 4, "stripe_0_device_name": 5, "stripe_0_physical_start": 6},
	"snapshot":       {"snap_origin_name": 3, "snap_cow_name": 4},
	"snapshot-merge": {"snap_origin_name": 3, "snap_cow_name": 4},
	"cache":          {"cache_metadata_device": 3, "cache_device": 4, "cache_origin_device": 5},
	"raid":           {"raid_type": 3},
	"mirror":         {},
	"multipath":      {},
}

// describes reports whether every logged row of a table is as dmsetup shows it.
func describes(table *verify.Table, rows [][]string) bool {
	if table == nil || int(table.NumTargets) != len(rows) {
		return false
	}
	for _, target := range table.Targets {
		row := rows[target.Index]
		arguments, measured := tableArguments[row[2]]
		if strconv.FormatUint(target.Begin, 10) != row[0] || strconv.FormatUint(target.Len, 10) != row[1] ||
			measured && target.Type != row[2] || !measured && target.Type != "" {
			return false
		}
		for key, place := range arguments {
			if target.Attrs[key] != row[place] {
				return false
			}
		}
	}
	return true
}

// stepLine matches a dmsetup command in steps.txt, with the first record it added.
var stepLine = regexp.MustCompile(`^\[(\d*)[-\d]*\] dmsetup --manglename none (\S+)(.*)`)

// leftAlone returns the names that a capture created with a table and never mentioned again.
func leftAlone(t *testing.T, c fixture.Capture) map[string]bool {
	t.Helper()
	mentions, created := map[string]int{}, map[string]bool{}
	for line := range strings.Lines(string(c.Read(t, "steps.txt"))) {
		words := strings.Fields(line)
		for _, word := range words {
			mentions[word]++
		}
		if step := stepLine.FindStringSubmatch(line); step != nil && step[1] != "" && step[2] == "create" && words[len(words)-1] == "/run/table" {
			created[words[len(words)-2]] = true
		}
	}
	for name := range created {
		created[name] = mentions[name] == 1
	}
	return created
}

func TestDevicesAgreeWithDmsetup(t *testing.T) {
	var certain, uncertain int
	for _, c := range fixture.All(t) {
		// Its dm events have no payload.
		if strings.HasPrefix(c.Name, "per-rule-templates") {
			continue
		}
		records, alone := split(t, c.Log(t)), leftAlone(t, c)
		for _, q := range c.Quotes(t) {
			t.Run(c.Name+"/"+q.Message, func(t *testing.T) {
				report := verifyFile(t, verify.FileConfig{Key: keyOf(t, c), Evidence: evidenceOf(t, c, q)}, join(records[:q.Records]))
				truth := readDmsetup(t, c, q.StatePrefix)
				for _, d := range report.Devices {
					at := slices.IndexFunc(truth, func(r realDevice) bool { return r.minor == d.Minor && r.name == d.Name })
					switch {
					case !d.Attested:
						t.Errorf("%q is not attested", d.Name)
					case !d.Certain:
						uncertain++
					case d.Present != (at >= 0) || d.Present && (!d.Active.Complete || !describes(d.Active, truth[at].rows)):
						t.Errorf("%q is certain and wrong", d.Name)
					default:
						certain++
					}
				}
				for _, r := range truth {
					if len(r.rows) > 0 {
						wantAccountedFor(t, report.Devices, r, alone[r.name])
					}
				}
			})
		}
	}
	if certain < 200 || uncertain < 100 {
		t.Errorf("only %d certain and %d uncertain devices were compared", certain, uncertain)
	}
}

func wantAccountedFor(t *testing.T, devices []verify.Device, r realDevice, leftAlone bool) {
	t.Helper()
	for _, d := range devices {
		if d.Minor != r.minor || d.Name != r.name && !slices.Contains(d.OtherNames, r.name) {
			continue
		}
		if d.Certain && d.Present {
			return
		}
		if slices.ContainsFunc(d.Candidates, func(table *verify.Table) bool { return describes(table, r.rows) }) {
			if leftAlone && d.Active.Complete {
				t.Errorf("%q was loaded once and left alone, yet is not certain", r.name)
			}
			return
		}
	}
	t.Errorf("%q (minor %d) has a table that is not among its candidates", r.name, r.minor)
}
