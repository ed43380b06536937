// Package tally counts what an apply did, and keeps its conflicts for the report.
package tally

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
)

// Policy says what to do about a conflict.
type Policy string

// The policies, as --on-conflict spells them.
const (
	Stop  Policy = "stop"  // find every conflict, and write nothing
	Skip  Policy = "skip"  // leave the change out
	Force Policy = "force" // make the change anyway, and stop at one that cannot be made
)

// Counts are changes, by the operation that is made: an undone insert is a delete.
type Counts struct{ Inserts, Updates, Deletes, Schema int64 }

// Add counts one change.
func (c *Counts) Add(op record.Op) {
	switch op {
	case record.Insert:
		c.Inserts++
	case record.Update:
		c.Updates++
	case record.Delete:
		c.Deletes++
	default:
		c.Schema++
	}
}

// Merge adds other counts to these.
func (c *Counts) Merge(d Counts) {
	*c = Counts{c.Inserts + d.Inserts, c.Updates + d.Updates, c.Deletes + d.Deletes, c.Schema + d.Schema}
}

// Total is the number of changes.
func (c Counts) Total() int64 { return c.Inserts + c.Updates + c.Deletes + c.Schema }

func (c Counts) String() string {
	text := say.Count(c.Inserts, "insert") + ", " + say.Count(c.Updates, "update") + ", " + say.Count(c.Deletes, "delete")
	if c.Schema > 0 {
		text += ", " + say.Count(c.Schema, "schema change")
	}
	return text
}

// Conflict is one thing that was not as a record expects.
type Conflict struct {
	Area   string
	Serial uint64 // of the record
	Text   string // the row, and what is wrong with it
	// Cause is the row to look for in the trail, to say who changed it since.
	Cause Cause
}

// Cause is a row, by its present names. Column, if set, narrows it to one value.
type Cause struct {
	Table  string
	Key    record.Row
	Column string
}

func (c Conflict) String() string { return say.Escape(c.Area + ": " + c.Text) }

// Names is a set, in the order in which its members came.
type Names []string

// Add adds the names that are new.
func (n *Names) Add(names ...string) {
	for _, name := range names {
		if !slices.Contains(*n, name) {
			*n = append(*n, name)
		}
	}
}

// keptWhole is how many conflicts stay in memory, where the trail's account can still be added to them.
const keptWhole = 2000

// Tally is what happened to the changes of a stream. Its zero value is empty.
type Tally struct {
	Applied, Skipped, Conflicts Counts
	// Firm counts the conflicts that Force cannot override.
	Firm int64
	// Stuck means that a conflict can be neither skipped nor forced.
	Stuck bool
	// Torn means that a table which is being replaced could not be dropped, so that the rest cannot be skipped.
	Torn bool
	// Foreign means that a conflict is over a foreign key.
	Foreign bool
	// Stamps and Unfilled name, as TABLE.COLUMN, the columns for which --keep-later and --fill would settle conflicts.
	Stamps, Unfilled Names
	// First holds the first conflicts. Lines gives them all.
	First []Conflict

	rest scratch.Spool
}

// Report keeps a conflict. It counts nothing, since one change can have several.
func (t *Tally) Report(c Conflict) error {
	if len(t.First) < keptWhole {
		c.Cause.Key = c.Cause.Key.Clone()
		t.First = append(t.First, c)
		return nil
	}
	_, err := fmt.Fprintln(&t.rest, c)
	return err
}

// Merge adds another tally to this one.
func (t *Tally) Merge(other *Tally) error {
	t.Applied.Merge(other.Applied)
	t.Skipped.Merge(other.Skipped)
	t.Conflicts.Merge(other.Conflicts)
	t.Firm += other.Firm
	t.Stamps.Add(other.Stamps...)
	t.Unfilled.Add(other.Unfilled...)
	t.Stuck, t.Torn, t.Foreign = t.Stuck || other.Stuck, t.Torn || other.Torn, t.Foreign || other.Foreign
	for _, c := range other.First {
		if err := t.Report(c); err != nil {
			return err
		}
	}
	_, err := io.Copy(&t.rest, other.rest.Reader())
	return err
}

// Blocked reports whether the conflicts mean, under a policy, that nothing may be changed.
func (t *Tally) Blocked(policy Policy) bool {
	return t.Stuck || policy == Skip && t.Torn || policy == Force && t.Firm > 0 || policy == Stop && t.Conflicts.Total() > 0
}

// Lines visits the text of each conflict.
func (t *Tally) Lines(visit func(string)) error {
	for _, c := range t.First {
		visit(c.String())
	}
	for rest := bufio.NewReader(t.rest.Reader()); ; {
		line, err := rest.ReadString('\n')
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		visit(strings.TrimSuffix(line, "\n"))
	}
}

// Reset empties the tally and frees its scratch space.
func (t *Tally) Reset() {
	t.rest.Reset()
	*t = Tally{}
}
