package live

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
)

var (
	// A name may hold anything, so it ends at the first colon that a row follows.
	namedRow = regexp.MustCompile(`^(.+?): (\d+) (\d+) (\S+)(?: (.*))?$`)
	bareRow  = regexp.MustCompile(`^\d+ \d+ \S+`)

	// describedTypes are the targets that have had IMA status since it was added.
	describedTypes = []Text{
		"cache", "crypt", "integrity", "linear", "mirror", "multipath", "raid", "snapshot", "snapshot-merge", "striped", "verity",
	}
)

// Parse reads a report, or the output of `dmsetup measure` for every device.
func Parse(data []byte) (*Report, error) {
	switch trimmed := bytes.TrimSpace(data); {
	case len(data) > MaxSize:
		return nil, errTooLarge
	case len(trimmed) == 0:
		return nil, errors.New("the report is empty")
	case string(trimmed) == "No devices found":
		return new(Report), nil
	case trimmed[0] == '{' && bytes.HasPrefix(bytes.TrimSpace(trimmed[1:]), []byte(`"`)):
		return Unmarshal(data)
	}
	p := dmsetupParser{seen: make(map[Text]bool)}
	for i, line := range bytes.Split(data, []byte("\n")) {
		// No error quotes the line, which holds a key if it came from `dmsetup table`.
		if err := p.readLine(bytes.TrimRight(line, " \t\r")); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	return &p.report, nil
}

type dmsetupParser struct {
	report Report
	seen   map[Text]bool
}

func (p *dmsetupParser) readLine(line []byte) error {
	fields := namedRow.FindSubmatch(line)
	name, tableless := bytes.CutSuffix(line, []byte(":"))
	switch {
	case len(line) == 0:
		return nil
	case fields != nil:
		return p.readRow(fields)
	case tableless:
		_, err := p.device(Text(name))
		return err
	case bareRow.Match(line):
		return errors.New("the row names no device: run `dmsetup measure` with no argument")
	}
	return errors.New("want NAME: START LENGTH TYPE STATUS, as `dmsetup measure` prints it")
}

func (p *dmsetupParser) readRow(fields [][]byte) error {
	begin, beginErr := strconv.ParseUint(string(fields[2]), 10, 64)
	length, lenErr := strconv.ParseUint(string(fields[3]), 10, 64)
	if beginErr != nil || lenErr != nil {
		return errors.New("a sector number is out of range")
	}
	target := Target{Begin: begin, Len: length, Type: Text(fields[4])}
	switch target.SetStatus(fields[5]); {
	case target.Status == "" && slices.Contains(describedTypes, target.Type):
		return errors.New("the row has no IMA status: give the output of `dmsetup measure`, not of `table` or `status`, from Linux 5.15 or later")
	case target.Status != "" && !bytes.HasSuffix(fields[5], []byte(";")):
		return errors.New("the row is cut short or wrapped: save the output with >, not from a terminal")
	}
	d, err := p.device(Text(fields[1]))
	if err != nil {
		return err
	}
	var end uint64
	if n := len(d.Targets); n > 0 {
		end = d.Targets[n-1].Begin + d.Targets[n-1].Len
	}
	if begin != end {
		return errors.New("the row does not start where the one before ends, so rows are missing or repeated")
	}
	d.Targets = append(d.Targets, target)
	return nil
}

// device returns the device that the last line was about, or starts the next.
func (p *dmsetupParser) device(name Text) (*Device, error) {
	r := &p.report
	switch n := len(r.Devices); {
	case n > 0 && r.Devices[n-1].Name == name:
	case p.seen[name]:
		return nil, fmt.Errorf("device %q is listed twice", name)
	case n == MaxDevices:
		return nil, errTooMany
	default:
		p.seen[name], r.Devices = true, append(r.Devices, Device{Name: name})
	}
	return &r.Devices[len(r.Devices)-1], nil
}
