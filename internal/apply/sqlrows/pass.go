package sqlrows

import (
	"fmt"

	"afterlook/formats/record"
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
	p.changed[sqltext.Fold(c.table.name)] = true
	rec.Type, rec.Serial, rec.Area, rec.Table, rec.Op = record.TypeRow, p.serial, p.opts.Area, c.table.name, c.op
	if c.table.aliased || c.table.key == nil {
		rec.Rowid = nil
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
