package flatfile

import (
	"fmt"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
)

// Options say how a [Patcher] works.
type Options struct {
	Undo       bool
	OnConflict tally.Policy // none means stop
	// KeepLater names, as [AREA.]COLUMN, the columns whose later values stay, with no conflict.
	KeepLater []string
	// Conflict, if set, hears of each conflict. Its argument is valid until it returns.
	Conflict func(*Conflict)
	// Reused, if set, is asked about each logged update and delete, and told whether the record that it finds
	// is alike in every column. It says why that is another record that took the key since, or returns "".
	Reused func(rec *record.Record, alike bool) (string, error)
	// Applied, if set, hears of each row change that is made, as it was made:
	// inverted in an undo. Its argument is valid until it returns.
	Applied func(*record.Record) error
}

// Conflict is a change that found the file not as its record expects.
type Conflict struct {
	Serial uint64
	Op     record.Op  // as it would be made: an undone insert is a delete
	Key    record.Row // nil for a change to bytes

	// Column, if set, is the one that does not hold what the record expects.
	Column string
	// Reason says what is wrong, in every case, in words that follow the row's key.
	Reason string
	// Stamps, if set, are the columns that KeepLater would have to name to settle it.
	Stamps []string
	// Firm means that Force cannot make the change either.
	Firm bool
	// Erased means that the row to be updated is gone. Force passes over it, and does not bring it back.
	Erased bool
}

// String gives the key and the reason.
func (c *Conflict) String() string {
	if c.Key == nil {
		return c.Reason
	}
	return keyText(c.Key) + ": " + c.Reason
}

// Result is what a [Patcher] did. A conflict also counts as skipped under Skip, and as applied under Force.
type Result struct {
	// A transaction on a plain file counts as one update.
	Applied, Skipped, Conflicts tally.Counts
	// Stopped means that a conflict stands in the way, so that the file must be left alone.
	Stopped bool
	// Changed means that the new file differs from the old.
	Changed bool
}

// keyText spells a key so that auditfilter --key reads it, unless a value is longer than anybody would paste.
func keyText(key record.Row) string {
	parts := make([]string, len(key))
	for i, c := range key {
		parts[i] = c.Name + "=" + shortened(&c.Value, 1000)
	}
	return strings.Join(parts, ",")
}

func valueText(v *record.Value) string { return shortened(v, 80) }

var quoteEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func shortened(v *record.Value, longest int) string {
	if v == nil {
		return "absent"
	}
	text := []rune(string(v.AppendJSON(nil)))
	if v.Class == record.Text {
		text = []rune(`"` + say.Escape(quoteEscapes.Replace(string(v.Bytes))) + `"`)
	}
	if len(text) > longest {
		return fmt.Sprintf("%s… (%d characters)", string(text[:longest]), len(text))
	}
	return string(text)
}
