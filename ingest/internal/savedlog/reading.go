package savedlog

import (
	"iter"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/decode/paste"
)

// These keep the work on one record to a constant multiple of its size.
const (
	maxReadings     = 400
	maxReadingBytes = 32 << 20
	maxRepairs      = 4
	// maxDoubtfulBreaks covers the fields before a buffer, which is the only long one.
	maxDoubtfulBreaks = 12
)

// A reading is one guess at what the kernel wrote for a record.
type reading struct {
	text string
	// lines is how many of the record's lines it accounts for.
	lines int
	// proven is set if it matches its digest, and violation if it has none.
	proven, violation bool
	// forced is set if it departs from what the lines show, which only a digest can justify.
	forced bool
}

// bestReading returns the reading that the record's digest proves. Failing that, it returns the
// plain, well-formed one that accounts for the most lines, or one with no text.
func bestReading(lines []line, batch *decode.Batch) (best reading) {
	limit := ownLines(lines)
	tries, size := 0, 0
	for r := range readings(lines, limit) {
		if tries, size = tries+1, size+len(r.text); tries > maxReadings || size > maxReadingBytes {
			break
		}
		if batch.Unmarshal([]byte(r.text+"\n")) != nil || len(batch.Records) != 1 {
			continue
		}
		record := &batch.Records[0]
		if r.proven = record.MatchesDigest(); r.proven {
			return r
		}
		var content decode.Content
		record.Content(&content)
		if r.lines <= best.lines || r.lines > limit || slices.Contains(content.Name, ' ') {
			continue
		}
		if !record.Violation && (r.forced || r.lines < limit && !isSentence(lines[r.lines].text)) {
			continue
		}
		r.violation = record.Violation
		if best = r; r.violation && r.lines == limit {
			break
		}
	}
	return best
}

// ownLines returns how many lines come before any that a shell or a letter goes on with.
func ownLines(lines []line) int {
	margin := lines[0].text[:lines[0].header]
	for i := 1; i < len(lines); i++ {
		if text := strings.TrimSuffix(withoutMargin(lines[i].text, margin), "$"); isClosing(text) {
			return i
		}
	}
	return len(lines)
}

// readings yields the guesses at a record, the likeliest first.
func readings(lines []line, limit int) iter.Seq[reading] {
	return func(yield func(reading) bool) {
		all := cutIntoPieces(lines)
		repaired := repairedPieces(all)
		ends := likelyEnds(all, limit, len(lines))
		for changes := range 3 {
			for _, end := range ends {
				count := len(all)
				for all[count-1].line >= end {
					count--
				}
				for _, pieces := range repaired {
					for joined := range joinings(pieces[:count], changes) {
						for text := range respellings(joined) {
							if !yield(reading{text: text, lines: end, forced: changes > 0 || text != joined}) {
								return
							}
						}
					}
				}
			}
		}
	}
}

// A piece is the part of a record that one line holds.
type piece struct {
	text string
	line int
	// full is set if the line is as wide as the record's widest, so that it may have ended mid-word.
	full bool
}

func cutIntoPieces(lines []line) (pieces []piece) {
	margin := lines[0].text[:lines[0].header]
	var sizes, widths []int
	for i, l := range lines {
		text := l.text
		if i == 0 {
			text = text[len(margin):]
		} else if text = withoutMargin(text, margin); isFiller(text) {
			continue
		}
		shown := strings.TrimRight(l.text, " ")
		sizes, widths = append(sizes, len(shown)), append(widths, utf8.RuneCountInString(shown))
		pieces = append(pieces, piece{text: text, line: i})
	}
	largest, widest := slices.Max(sizes), slices.Max(widths)
	for i := range pieces {
		// A wrap between words can leave the space at the end of the line. Padding leaves more.
		atSpace := len(pieces[i].text)-len(strings.TrimRight(pieces[i].text, " ")) == 1 && !allHex(strings.Trim(pieces[i].text, " "))
		pieces[i].full = (sizes[i] == largest || widths[i] == widest) && !atSpace
	}
	return pieces
}

// likelyEnds returns the numbers of lines that a record may take, when other text follows it.
func likelyEnds(pieces []piece, limit, all int) []int {
	ends := []int{limit}
	add := func(end int) {
		if !slices.Contains(ends, end) {
			ends = append(ends, end)
		}
	}
	add(1)
	add(all)
	lastDigest := 0
	for i, p := range pieces {
		if paste.HoldsDigest(p.text) {
			lastDigest = i
		}
	}
	for _, p := range pieces[lastDigest:min(lastDigest+3, len(pieces))] {
		add(p.line + 1)
	}
	if short := slices.IndexFunc(pieces[lastDigest:], func(p piece) bool { return !p.full }); short >= 0 {
		add(pieces[lastDigest+short].line + 1)
	}
	return ends
}

// repairedPieces returns the pieces under every combination of the repairs that change them. A
// name can hold what looks like damage, so no repair can be taken for granted.
func repairedPieces(pieces []piece) [][]piece {
	all := [][]piece{pieces}
	for _, repair := range lineRepairs {
		var repaired [][]piece
		for _, before := range all {
			after := slices.Clone(before)
			for i := range after {
				after[i].text = repair(after[i].text)
			}
			if !slices.Equal(before, after) {
				repaired = append(repaired, after)
			}
		}
		if all = append(repaired, all...); len(all) >= 1<<maxRepairs {
			break
		}
	}
	return all
}

// joinings yields the pieces joined, with that many breaks read otherwise than their width suggests.
// A break stands for nothing, for a space, or for a newline or tab in a name.
func joinings(pieces []piece, changes int) iter.Seq[string] {
	breaks := make([]string, len(pieces)-1)
	var doubtful []int
	for i := range breaks {
		before, after := strings.Trim(pieces[i].text, " "), strings.Trim(pieces[i+1].text, " ")
		inHex := i > 0 && allHex(before) && allHex(after) && paste.HoldsDigest(before) && len(before) >= len(after)
		if !pieces[i].full && !inHex {
			breaks[i] = " "
		}
		if !inHex && len(doubtful) < maxDoubtfulBreaks {
			doubtful = append(doubtful, i)
		}
	}
	var vary func(doubtful []int, changes int, yield func(string) bool) bool
	vary = func(doubtful []int, changes int, yield func(string) bool) bool {
		if changes == 0 {
			return yield(join(pieces, breaks))
		}
		for n, i := range doubtful {
			guess := breaks[i]
			for _, other := range [...]string{"", " ", "\n", "\t"} {
				if breaks[i] = other; other != guess && !vary(doubtful[n+1:], changes-1, yield) {
					return false
				}
			}
			breaks[i] = guess
		}
		return true
	}
	return func(yield func(string) bool) { vary(doubtful, changes, yield) }
}

func allHex(text string) bool { return hexRun(text) == len(text) }

func join(pieces []piece, breaks []string) string {
	var text strings.Builder
	for i, p := range pieces {
		if i > 0 {
			text.WriteString(breaks[i-1])
		}
		text.WriteString(strings.Trim(p.text, " "))
	}
	return text.String()
}
