package sqlrows

import (
	"errors"
	"fmt"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
)

// pass is one attempt at a stream: where it has got to, what it has made, and the conflicts that it has met.
type pass struct {
	opts  Options
	db    *database
	tally *tally.Tally
	made  *scratch.Tape

	serial  uint64          // of the transaction that is being made
	n       uint64          // numbers the changes, the same in every pass
	alters  alterState      // of that transaction
	changed map[string]bool // tables, by folded name

	joining bool   // the changes from here to the end of the transaction only work together
	tag     uint64 // for the next of them
}

// keep adds a record to those that were made.
func (p *pass) keep(rec *record.Record) error {
	tag := p.tag
	if p.joining {
		p.tag = Joined
	}
	return p.made.Add(tag, rec)
}

// proceed reports a change's problems, if it has any, and says whether to go on with it.
func (p *pass) proceed(c *change, more ...problem) (bool, error) {
	problems := append(c.problems, more...)
	c.problems = nil
	if len(problems) == 0 {
		return true, nil
	}
	counted := p.tally.Conflicts
	force, err := p.conflict(c.op, c.subject(), problems...)
	if c.forced {
		p.tally.Conflicts = counted
	}
	c.forced = true
	return force, err
}

// applied counts a change, and keeps it as it was made.
func (p *pass) applied(c *change, rec *record.Record) error {
	p.tally.Applied.Add(c.op)
	if !c.table.changed {
		c.table.changed, p.changed[sqltext.Fold(c.table.name)] = true, true
	}
	rec.Type, rec.Serial, rec.Area, rec.Table, rec.Op = record.TypeRow, p.serial, p.opts.Area, c.table.name, c.op
	if c.table.aliased || c.table.key == nil {
		rec.Rowid, rec.OldRowid = nil, nil
	}
	return p.keep(rec)
}

// conflict counts and reports a change's problems, and says whether to make the change regardless.
func (p *pass) conflict(op record.Op, subject string, problems ...problem) (force bool, err error) {
	p.tally.Conflicts.Add(op)
	force = p.opts.OnConflict == tally.Force
	for _, found := range problems {
		if found.firm {
			force = false
			p.tally.Firm++
		}
		c := tally.Conflict{Area: p.opts.Area, Serial: p.serial, Text: subject + ": " + found.text, Cause: found.cause}
		if err := p.tally.Report(c); err != nil {
			return false, err
		}
	}
	return force, nil
}

// expects names the source of an expectation, before the value that was expected.
func (p *pass) expects() string {
	switch {
	case p.serial == 0:
		return "the record expects"
	case p.opts.Undo:
		return fmt.Sprintf("serial %d left it at", p.serial)
	}
	return fmt.Sprintf("serial %d expects", p.serial)
}

// problem is a conflict of the change that is being made.
type problem struct {
	text  string
	cause tally.Cause
	firm  bool // forcing does not help
}

// follow returns the present names of a table. One that was moved aside for a copy of itself is followed to the copy,
// which is what the application now uses. One that only gave its name to a new table, as a log does, is followed aside.
func (p *pass) follow(table string) (*history.Names, error) {
	h := p.opts.History
	names := h.Follow(p.serial, table)
	for ; names.Replaced != nil && !p.opts.Exact; names = h.Follow(p.serial, table) {
		r := names.Replaced
		retired, live := h.Follow(r.Vacate.Serial, r.Vacate.Name).Table, h.Follow(r.Take.Serial, r.Name).Table
		copied, err := p.db.isCopy(live, retired, r.Filled != 0 && r.Filled <= r.Take.Serial)
		if err != nil {
			return nil, err
		}
		h.Decide(r, copied && r.SameKey)
		if copied && r.SameKey {
			p.opts.Say.Warn("%s: serial %d put a copy in the place of %s; the changes are made in %s, and the retired table %s is left as it is", p.opts.Area, r.Take.Serial, r.Name, live, retired)
		} else if copied {
			p.tally.Stuck = true
			_, err = p.conflict(record.Alter, table, firm(problem{cause: tally.Cause{Table: live},
				text: fmt.Sprintf("serial %d retired it as %s, and the copy that took its place has another key; undo that too", r.Vacate.Serial, retired)}))
		} else {
			p.opts.Say.Warn("%s: serial %d renamed %s to %s, where the changes are made; the table that has that name now is another", p.opts.Area, r.Vacate.Serial, r.Name, retired)
		}
		if err != nil {
			return nil, err
		}
	}
	return names, nil
}

// isCopy reports whether a table carries on from a retired one: it had rows when it took over, or they have a row in common,
// or the retired one has none to tell by.
func (db *database) isCopy(live, retired string, filled bool) (bool, error) {
	a, err := db.describe(live)
	b, failed := db.describe(retired)
	if err = errors.Join(err, failed); err != nil || a == nil || b == nil {
		return false, err
	}
	var shared []string
	for _, c := range a.columns {
		if b.column(c.name) >= 0 {
			shared = append(shared, c.quoted+" COLLATE BINARY")
		}
	}
	if filled || len(shared) == 0 {
		return len(shared) > 0, nil
	}
	found, err := db.Value(fmt.Sprintf("SELECT NOT EXISTS(SELECT 1 FROM %[3]s) OR EXISTS(SELECT %[1]s FROM %[2]s INTERSECT SELECT %[1]s FROM %[3]s)", strings.Join(shared, ","), a.quoted, b.quoted))
	return found.Int == 1, err
}
