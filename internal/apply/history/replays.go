package history

import (
	"regexp"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/store/position"
)

// firstReplayNote is how the first release, whose labels had no action, said that a transaction was a replay.
var firstReplayNote = regexp.MustCompile(`^replay of (?:serials? ([-\d, …]+)|rows from the dump at serial \d+|transactions from outside the trail)$`)

// Replayed reports whether a transaction repeats earlier ones or puts a dump's rows back, and which serials it repeats.
func Replayed(begin *record.Record) (serials []record.Span, is bool) {
	if begin.Action != "" || begin.Program != Program {
		return begin.Replays, begin.Action == record.Replay
	}
	match := firstReplayNote.FindStringSubmatch(begin.Note)
	if match == nil {
		return nil, false
	}
	var spans position.Spans
	for text := range strings.SplitSeq(match[1], ", ") {
		from, to, _ := strings.Cut(text, "-")
		if first, err := strconv.ParseUint(from, 10, 64); err == nil {
			last, _ := strconv.ParseUint(to, 10, 64) // a single serial has none
			spans = spans.With(record.Span{First: first, Last: max(first, last)})
		}
	}
	return spans, true
}
